"""Users' own likelihoods, for which there is no ready model, against mixsqp."""

from collections.abc import Iterator, Sequence

import numpy as np

import fwprob as fw

from .peers.mixsqp import mixsqp_on
from .report import table
from .runs import MissingPeer, run_fwprob
from .trust.own_likelihoods import KINDS, Likelihood

_DROPPED = np.s_[1:399:4]
"""Of the judge's 400 even points, which leaves mixsqp 300 beside those in narrow wells."""


def _race(likelihood: Likelihood) -> list[object]:
    columns, grid = likelihood.args, np.delete(likelihood.grid, _DROPPED)
    domain = fw.Box(grid.min(), grid.max())
    ours = run_fwprob(lambda: (likelihood.objective, domain), 3, args=columns, tol=1e-6)
    seconds, shares = mixsqp_on(likelihood.density(np, grid, *columns))

    def value(points: np.ndarray, weights: np.ndarray) -> float:
        return -np.log(likelihood.density(np, points, *columns) @ weights).mean()

    _, atoms, weights = ours.answers[-1]
    gain = value(grid[shares > 0], shares[shares > 0]) - value(atoms[:, 0], weights)
    ratio = f"{seconds / ours.seconds:.3g}×" + " (not converged)" * ("not" in ours.name)
    return [ours.seconds, ours.first_call, seconds, ratio, f"{gain:.0e}"]


def own(seeds: Sequence[int], size: int = 100_000) -> Iterator[str]:
    """Plain functions on 100,000 rows, to a gap of 1e-6. mixsqp is given its matrix for nothing.

    It takes the first seed only.
    """
    header, rows = ["Likelihood", "fwprob, s", "First call", "mixsqp, s", "Ratio", "Gain in J"], []
    for kind in KINDS:
        try:
            rows.append([kind.__name__, *_race(kind(np.random.default_rng(seeds[0]), size))])
        except MissingPeer as missing:
            yield f"Not installed: {missing}."
            return
        yield table(header, rows)
