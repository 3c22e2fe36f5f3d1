"""The speed suite, on whatever device JAX finds. Results go to benchmarks/results/."""

import argparse
import inspect
import os
import traceback
from collections.abc import Sequence

import jax

from . import compiling, constrained, costs, densities, exact, families, models, races, traffic
from .data import SEEDS
from .gpu import gpu
from .likelihoods import own
from .report import Report
from .superresolution import superresolution
from .trust import trust

CASES = {
    case.__name__: case
    for case in (
        *(families.small, families.large, own, families.design, families.scaling),
        *(families.plane, families.ten, races.curves),
        *(compiling.first, compiling.reuse, compiling.memory),
        *(costs.influence, costs.batch, costs.proof, traffic.traffic),
        *(constrained.constraints, constrained.moments),
        *(models.parameters, models.ode, models.effects, models.censoring),
        *(densities.densities, densities.subsampling, exact.exact, superresolution),
        *(gpu, trust),
    )
}


def run(names: list[str], report: Report, seeds: Sequence[int] = SEEDS) -> list[str]:
    """A case that fails leaves its error in the report, and the rest go on. Returns the failed.

    A case returns its text, or yields it again each time that it has grown. It may take `seeds`.
    """
    failed = []
    for name in names:
        body = ""
        try:
            takes_seeds = "seeds" in inspect.signature(CASES[name]).parameters
            found = CASES[name](seeds) if takes_seeds else CASES[name]()
            for body in [found] if isinstance(found, str) else found:
                report.add(name, f"{CASES[name].__doc__}\n\n{body}")
        except Exception:
            failed.append(name)
            report.add(name, f"{body}\n\nFailed:\n\n```text\n{traceback.format_exc()}```")
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument(
        "--seeds",
        type=int,
        choices=range(1, len(SEEDS) + 1),
        help="use only the first so many seeds, or so many processes for a first call",
    )
    options = parser.parse_args()
    names = options.cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}. Choose from {', '.join(CASES)}.")
    # Some cases start further processes, and by default the first would take most of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    if failed := run(names, Report("speed"), SEEDS[: options.seeds]):
        raise SystemExit(f"These cases failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
