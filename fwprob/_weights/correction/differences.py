"""∂J/∂x where autodiff gives NaN at every atom, as it does for the norm of xᵢ − xⱼ at i = j."""

from jaxtyping import Array, Float

from ..._domains import Domain
from ..._functionals import Atoms, Derivatives, Weights
from ..._measure import Measure
from ..._numerics.precision import eps
from ..._numerics.switch import XpScalar, xp

_STEP_POWER = 1 / 3
"""A power of the rounding error, at which a central difference is the most accurate."""


def lacks_slopes(derivatives: Derivatives, mu: Measure) -> XpScalar:
    slope = derivatives.gradient(mu.atoms, mu.weights).slope
    return (xp.isnan(slope).any(axis=1) | (mu.weights == 0)).all()


def slope_by_differences(
    derivatives: Derivatives, domain: Domain, atoms: Atoms, weights: Weights
) -> Float[Array, "n d"]:
    """Per unit of weight. An atom's own kink in h is even, so a central difference cancels it."""
    d, steps = domain.dim, eps() ** _STEP_POWER * domain.unit

    def around(centres: Atoms, share: float) -> Float[Array, "2 n d d"]:
        moved = centres[:, None] + share * xp.stack([xp.diag(steps), -xp.diag(steps)])[:, None]
        return domain.retract(moved.reshape(-1, d)).reshape(moved.shape)

    # An atom on a face first steps inside, so that it has two sides.
    moves = domain.displacement(atoms[:, None], around(atoms, 2))
    inside = domain.retract(atoms + moves.mean(axis=0).sum(axis=1))
    h = derivatives.influence(inside, weights)[1]
    ahead, behind = h(around(inside, 1).reshape(-1, d)).reshape(2, -1, d)
    return (ahead - behind) / (2 * steps)
