"""Exact designs against coordinate exchange, which is given the time that we take."""

import itertools
import time
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

import fwprob as fw
from fwprob.objectives import OptimalDesign

from .peers.coordinate_exchange import coordinate_exchange, score
from .report import table

_KEYS = range(7000, 7003)
_LEVEL = 1e-5
"""Efficiencies within this of each other are a tie."""


class Model(NamedTuple):
    """Every product of up to `degree` factors, with no factor twice if they have two levels."""

    factors: int
    degree: int
    levels: int
    runs: int
    criterion: str = "D"
    slopes: tuple[float, ...] = ()
    """For a logistic model, the guess of its parameters."""

    @property
    def terms(self) -> np.ndarray:
        """Indices into (1, x)."""
        terms = itertools.combinations_with_replacement(range(self.factors + 1), self.degree)
        return np.array(
            [t for t in terms if self.levels > 2 or len({*t} - {0}) == np.count_nonzero(t)]
        )

    def regressors(self, xp: Any, terms: np.ndarray, x: Any) -> Any:
        extended = xp.concatenate([xp.ones((*x.shape[:-1], 1)), x], axis=-1)
        f = extended[..., terms[:, 0]]
        for column in terms.T[1:]:
            f = f * extended[..., column]
        return f / (2 * xp.cosh(f @ xp.array(self.slopes) / 2))[..., None] if self.slopes else f

    @property
    def loss(self) -> np.ndarray | None:
        """L, for a linear criterion. That of I holds the moments of the uniform law."""
        if self.criterion != "I":
            return None if self.criterion == "D" else np.eye(len(self.terms))
        powers = (self.terms[..., None] == np.arange(1, self.factors + 1)).sum(axis=1)
        sums = powers[:, None] + powers
        return np.where(sums % 2, 0, 1 / (sums + 1)).prod(axis=2)


MODELS = {
    "Logistic, 4 factors, D": Model(4, 1, 9, 12, slopes=(0.5, 2, -1.5, 1, 3)),
    "Quadratic, 3 factors, D": Model(3, 2, 3, 11),
    "Quadratic, 4 factors, D": Model(4, 2, 3, 17),
    "Cubic, 3 factors, A": Model(3, 3, 7, 24, "A"),
    "Quadratic, 5 factors, I": Model(5, 2, 3, 26, "I"),
    "Main effects, 23 factors, D": Model(23, 1, 2, 24),
    "Quadratic, 6 factors, A": Model(6, 2, 3, 34, "A"),
    "Quadratic, 8 factors, D": Model(8, 2, 3, 54),
    "Two-factor interactions, 9 factors, D": Model(9, 2, 2, 52),
    "Main effects, 49 factors, D": Model(49, 1, 2, 54),
}


def _race(model: Model, seed: int) -> tuple[float, float, int]:
    """Our efficiency relative to the peer's, our seconds, and its starts."""
    f, L, cube = (
        partial(model.regressors, np, model.terms),
        model.loss,
        fw.Box(-np.ones(model.factors), 1),
    )
    options = (
        {"criterion": "L", "L": L} if model.criterion == "I" else {"criterion": model.criterion}
    )
    began = time.perf_counter()
    design = OptimalDesign(partial(model.regressors, jnp, model.terms), **options)
    ours = np.repeat(*design.exact(cube, model.runs, key=jax.random.key(seed)), axis=0)
    seconds = time.perf_counter() - began
    with threadpoolctl.threadpool_limits(1):  # Threads only slow such small matrices.
        theirs, starts = coordinate_exchange(f, L, ours.shape, model.levels, seconds, seed)
    return float(np.exp(score(f(theirs), L) - score(f(ours), L))), seconds, starts


def exact(keys: range = _KEYS) -> str:
    """Our efficiency over that of coordinate exchange in equal time. The first call compiles."""
    rows = []
    for name, model in MODELS.items():
        ratios, seconds, starts = np.array([_race(model, seed) for seed in keys]).T
        outcomes = [
            np.sum(ratios > 1 + _LEVEL),
            np.sum(abs(ratios - 1) <= _LEVEL),
            np.sum(ratios < 1 - _LEVEL),
        ]
        shown = (f"{x:.4f}" for x in (np.median(ratios), ratios.min()))
        sizes = len(model.terms), model.runs
        rows.append(
            [
                name,
                *sizes,
                seconds[0],
                seconds[1:].mean(),
                int(np.median(starts)),
                *shown,
                "–".join(map(str, outcomes)),
            ]
        )
    header = "Model", "Parameters", "Runs", "First call, s", "Warm, s", "Peer's starts"
    return table([*header, "Median ratio", "Worst ratio", "Won–tied–lost"], rows)
