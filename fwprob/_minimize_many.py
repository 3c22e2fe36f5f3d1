"""Many problems in one call."""

import contextlib
import inspect
from collections.abc import Sequence
from typing import Any

from ._batch import Batch, Task
from ._domains import DomainLike
from ._inputs import is_traced
from ._iterate.progress import progress_bar
from ._measure import Measure
from ._minimize import minimize
from ._problem import Objective
from ._solution import Solution
from ._solvers import Solver
from ._status import Status


def minimize_many(
    objective: Objective | Sequence[Objective],
    domain: DomainLike | Sequence[DomainLike],
    solver: Solver | None = None,
    *,
    args: Sequence[tuple[Any, ...]] | tuple[Any, ...] | None = None,
    init: Measure | Sequence[Measure | None] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> list[Solution]:
    """Solve many problems, as for a bootstrap, a path or a simulation study.

    Each is checked and solved as `minimize` would. Hundreds of small problems that differ only in
    their data, or in how many rows those have, share one compiled solve.

    Args:
        objective: one for all the problems, or a list with one for each.
        domain: likewise.
        solver: for all of them.
        args: a list with a tuple for each problem, or one tuple for all.
        init: a measure for all to start from, or a list with one for each.
        progress: whether to show a bar. By default, long runs in a terminal or notebook do.
        **options: any others of `minimize`, which hold for each problem alone.

    Returns:
        A solution for each problem, in order. One that raised an error, or that Ctrl-C left
        unstarted, has the status `UNSOLVED`. If all raise errors, the first is raised.
    """
    inspect.signature(minimize).bind(objective, domain, **options)
    batch = Batch(_tasks(objective, domain, args, init), solver, options)
    found: dict[int, Solution] = {}
    with (
        contextlib.suppress(KeyboardInterrupt),
        progress_bar(progress, len(batch.tasks), "problems") as show,
        contextlib.closing(batch.solutions()) as solutions,
    ):
        for index, solution in solutions:
            found[index] = solution
            if not is_traced(solution.status) and solution.status == Status.INTERRUPTED:
                break
            show(f"{len(batch.errors)} failed" * bool(batch.errors))
    if batch.errors and len(batch.errors) == len(batch.tasks):
        raise batch.errors[0]
    return [
        found[index] if index in found else batch.blank(index, "An interrupt came before it.")
        for index in range(len(batch.tasks))
    ]


def _tasks(objective: object, domain: object, args: object, init: object) -> list[Task]:
    given: dict[str, Any] = {"objective": objective, "domain": domain}
    given |= {"args": () if args is None else args, "init": init}
    lists = {name: x for name, x in given.items() if isinstance(x, list)}
    if not lists or not all(isinstance(x, tuple) for x in lists.get("args", [given["args"]])):
        raise TypeError(
            "minimize_many needs a list of objectives, or a list with a tuple of args for each "
            "problem, as in args=[(y,) for y in samples]."
        )
    if len({*map(len, lists.values())}) > 1:
        lengths = " and ".join(f"{name} has {len(x)}" for name, x in lists.items())
        raise ValueError(f"Each list needs one entry for each problem, but {lengths}.")
    count = len(next(iter(lists.values())))
    return [*map(Task, *(lists.get(name, [x] * count) for name, x in given.items()))]
