"""∂J/∂x where autodiff gives NaN at every atom, as it does for the norm of xᵢ − xⱼ at i = j."""

import numpy as np
from jaxtyping import Array, Float

from ..._domains import Domain
from ..._functionals import Atoms, Derivatives, Weights
from ..._measure import Measure
from ..._numerics.precision import eps
from ..._numerics.switch import xp

_STEP = 1 / 3
"""A power of the rounding error, at which a central difference is the most accurate."""


def lacks_slopes(derivatives: Derivatives, mu: Measure) -> bool:
    return bool(np.isnan(derivatives.gradient(mu.atoms, mu.weights).slope).any(axis=1).all())


def slope_by_differences(
    derivatives: Derivatives, domain: Domain, atoms: Atoms, weights: Weights
) -> Float[Array, "n d"]:
    """Per unit of weight. An atom's own kink in h is even, so a central difference cancels it."""
    d, steps = domain.dim, eps() ** _STEP * domain._unit

    def around(centres: Atoms, share: float) -> Float[Array, "2 n d d"]:
        moved = centres[:, None] + share * xp.stack([xp.diag(steps), -xp.diag(steps)])[:, None]
        return domain._retract(moved.reshape(-1, d)).reshape(moved.shape)

    # An atom on a face first steps inside, so that it has two sides.
    inside = domain._retract(atoms + (around(atoms, 2).mean(axis=0) - atoms[:, None]).sum(axis=1))
    h = derivatives.influence(inside, weights)[1]
    forth, back = h(around(inside, 1).reshape(-1, d)).reshape(2, -1, d)
    return (forth - back) / (2 * steps)
