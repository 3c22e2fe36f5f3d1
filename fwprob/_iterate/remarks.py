"""What a finished solve may say of its answer, beyond its status."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._functionals.row_mean import RowMean
from .._inputs.working_precision import working_precision
from .._numerics.device import working_device, working_on
from .._numerics.jax_internals import outside_transformations
from .._problem import Problem
from .._state import State
from .._status import Status
from .runaways import may_run_away, runaway_note

_MOST_KEPT = 2**15
"""Numbers that a solution may keep alive for its remarks. A larger solve hardly notices them."""


class Findings(NamedTuple):
    is_nonconvex: bool = False
    note: str = ""


class Remarks:
    """They are worked out when they are first read, compared or copied."""

    def __init__(self, findings: Findings | Callable[[], Findings]):
        self._findings = findings

    @property
    def findings(self) -> Findings:
        if callable(findings := self._findings):
            findings = self._findings = findings()
        return findings

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remarks) and self.findings == other.findings

    def __hash__(self) -> int:
        return hash(self.findings)

    def __reduce__(self) -> tuple[type, tuple[Findings]]:
        return Remarks, (self.findings,)


def remarks_on(problem: Problem, state: State, status: int) -> Remarks:
    seeks_runaways = status == Status.CONVERGED and may_run_away(problem, state)

    def found_on(problem: Problem) -> Findings:
        is_nonconvex = bool(state.weight_set.is_seen_nonconvex(problem, state))
        return Findings(is_nonconvex, runaway_note(problem, state) if seeks_runaways else "")

    # Any other form may call the user's function again, which may have changed by then.
    if type(problem.functional) is not RowMean or problem.features or state.approximations:
        return Remarks(found_on(problem))
    bare, device = problem.without_definition(), working_device()
    if sum(map(np.size, jax.tree.leaves((bare, state)))) > _MOST_KEPT:
        return Remarks(found_on(problem))
    bare = jax.device_get(bare)  # A user may yet delete or donate an array of theirs.

    def later() -> Findings:
        with outside_transformations(), working_on(device, False), working_precision(bare.dtype):
            return found_on(bare)

    return Remarks(later)
