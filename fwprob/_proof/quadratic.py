"""The least value of an enclosure's quadratic model, far above the sum of its terms' least."""

import numpy as np

from .enclosure import EPS, Enclosure, pairs

_SWEEPS = 12
"""Of coordinate descent. Stopping sooner would only loosen the bound."""
_ROUNDINGS = 64
"""Errors allowed for in the eigenvalue and in the sums, relative to the model's size."""


def with_least_of_model(a: Enclosure) -> Enclosure:
    """Along a valley of minima, this lets boxes be as wide as the model's error allows."""
    axes, both = pairs(len(a.slopes))
    if not axes:
        return a
    terms, quadratic = np.stack(a.slopes, axis=-1), np.zeros((*a.center.shape, axes, axes))
    for k, (i, j) in enumerate(both, axes):
        quadratic[..., i, j] = quadratic[..., j, i] = terms[..., k] * (2 if i == j else 0.5)
    slopes, least = terms[..., :axes], a.center - a.error - np.trace(quadratic, 0, -2, -1) / 2
    # Adding a multiple of |t|² − d, which is at most zero in the box, makes the model convex.
    lift = np.maximum(-np.linalg.eigvalsh(np.nan_to_num(quadratic))[..., 0], 0)
    quadratic, t = quadratic + lift[..., None, None] * np.eye(axes), np.zeros(slopes.shape)
    for i in _SWEEPS * list(range(axes)):
        step = (slopes[..., i] / 2 + (quadratic[..., i, :] * t).sum(axis=-1)) / quadratic[..., i, i]
        t[..., i] = np.clip(np.nan_to_num(t[..., i] - step), -1, 1)
    pull = (quadratic * t[..., None, :]).sum(axis=-1)
    least -= lift * axes + (t * pull + abs(slopes + 2 * pull)).sum(axis=-1)  # By its tangent at t.
    least -= EPS * (axes**2 * _ROUNDINGS * a.spread + 4 * abs(a.center))
    return a._replace(low=np.where(np.isfinite(least), np.maximum(a.low, least), a.low))
