"""A demonstration: `python -m fwprob` fits a Poisson mixture to a published table."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import fwprob as fw

# The data are from D. Böhning, Computer-assisted Analysis of Mixtures and Applications (2000).
SPELLS = [*range(22), 23, 24]
"""The counts of spells of illness seen among 602 pre-school children in Thailand."""
CHILDREN = [120, 64, 69, 72, 54, 35, 36, 25, 25, 19, 18, 18, 13, 4, 3, 6, 6, 5, 1, 3, 1, 2, 1, 2]
"""How many of the children had each count of spells."""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fwprob", description=__doc__)
    parser.add_argument("--output", type=Path, default="fwprob-demo.png", help="the plot's file")
    output = parser.parse_args().output
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist. Create it, or choose another.")

    print("How do rates of illness vary among 602 Thai pre-school children? (Böhning, 2000)\n")
    model = fw.objectives.PoissonMixture(SPELLS, sample_weight=CHILDREN)
    solution = fw.minimize(model, model.domain())
    print(solution)

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    fw.plot.marginal(model, solution, ax=left).set(title="The data and the fit")
    fw.plot.measure(solution, ax=middle).set(title="The law of the rate")
    fw.plot.influence(model, solution, ax=right).set(title="h ≥ 0, so no law fits better")
    for ax in (left, middle, right):
        ax.set_xlabel("spells per child")
    figure.savefig(output, dpi=110)
    print(f"\nSaved the plot to {output}")


if __name__ == "__main__":
    main()
