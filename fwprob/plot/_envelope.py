"""The least of h over the coordinates that a picture does not show."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._domains import Domain, random_points
from .._influence import InfluenceFunction
from .._measure import Measure
from .._numerics.distances import nearest
from .._numerics.settings import solver_settings

_NEAREST_ATOMS = 6
"""Each point of the grid first tries the hidden coordinates of this many nearest atoms."""
_RANDOM_POINTS = 4
"""Each point of the grid also tries this many random ones, for wells that hold no atom."""
_ROUNDS = 3
"""Each point tries its neighbours' best, and then descends, this many times."""
_DESCENT_STEPS = 5
"""Each round takes this many gradient steps in the hidden coordinates."""
_FIRST_STEP = 0.05
"""A round's first step is this share of the domain's size."""
_ON_THE_DOMAIN = 1e-6
"""A point is on the domain if projection moves it by at most this share of the domain's size."""


@solver_settings()
def lowest_over_the_rest(
    h: InfluenceFunction,
    domain: Domain,
    mu: Measure,
    dims: list[int],
    grid: Float[np.ndarray, "... k"],
) -> Float[np.ndarray, "..."]:
    """At each point of a grid in `dims`. It is NaN where no point of the domain lies behind."""
    frozen: Any = domain.frozen()
    atoms, shown = np.asarray(mu.atoms), grid.reshape(-1, len(dims))
    unit, is_hidden = frozen.unit, ~np.isin(np.arange(domain.dim), dims)
    best, lowest = np.tile(atoms[0], (len(shown), 1)), np.full(len(shown), np.inf)
    best[:, dims] = shown

    def tried(hidden: np.ndarray) -> np.ndarray:
        """Keeps those that are lower, and says which they are."""
        points = np.where(is_hidden, frozen.retract(np.where(is_hidden, hidden, best)), best)
        on_domain, values = frozen.retract(points), np.full(len(shown), np.inf)
        inside = (abs(on_domain - points) <= _ON_THE_DOMAIN * unit).all(axis=1)
        inside &= (points != best).any(axis=1) | (lowest == np.inf)
        if inside.any():
            values[inside] = h(on_domain[inside])
        gained = values < lowest
        best[gained], lowest[gained] = points[gained], values[gained]
        return gained

    count = min(_NEAREST_ATOMS, len(atoms)) if is_hidden.any() else 1
    for rows in nearest(shown / unit[dims], atoms[:, dims] / unit[dims], count).T:
        tried(atoms[rows])
    if is_hidden.any():
        sample = np.asarray(random_points(domain, jax.random.key(0), _RANDOM_POINTS * len(shown)))
        for hidden in [sample.mean(axis=0), *sample.reshape(_RANDOM_POINTS, len(shown), -1)]:
            tried(hidden)
        for _ in range(_ROUNDS):
            for axis, shift in np.ndindex(len(dims), 2):
                table = best.reshape(*grid.shape[:-1], -1)
                tried(np.roll(table, 2 * shift - 1, axis).reshape(best.shape))
            lengths = np.full(len(shown), _FIRST_STEP)
            for _ in range(_DESCENT_STEPS):
                slopes = np.asarray(h.with_slope(frozen.retract(best))[1]) * unit * is_hidden
                ways = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
                lengths *= np.where(tried(best - lengths[:, None] * ways * unit), 1.5, 0.3)
    return np.where(lowest < np.inf, lowest, np.nan).reshape(grid.shape[:-1])
