"""The speed suite, on whatever device JAX finds. Results go to benchmarks/results/."""

import argparse

import jax

from . import compiling, constrained, costs, densities, exact, models, races
from .report import Report
from .trust import trust

CASES = {
    case.__name__: case
    for case in (
        *(races.small, races.large, races.ten, races.plane, races.design),
        *(compiling.first, compiling.reuse, compiling.memory),
        *(costs.scaling, costs.influence, costs.batch, costs.proof),
        *(constrained.constraints, constrained.moments),
        *(models.parameters, models.ode, models.effects, models.censoring),
        *(densities.densities, densities.subsampling, exact.exact),
        trust,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}. Choose from {', '.join(CASES)}.")
    jax.config.update("jax_enable_x64", True)
    report = Report("speed")
    for name in names:
        report.add(name, f"{CASES[name].__doc__}\n\n{CASES[name]()}")


if __name__ == "__main__":
    main()
