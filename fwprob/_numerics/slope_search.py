"""The minimum of a convex function on [0, 1], by bisection on its slope."""

from collections.abc import Callable

from .precision import eps
from .switch import XpScalar, while_loop, xp

_STEP_PRECISION = 1e-4
"""The relative error in η. That in J's fall is its square."""
_FIRST_CUT = 16
"""η is often tiny, so it is divided by this until J falls there."""


def last_falling(slope: Callable[[XpScalar], XpScalar]) -> XpScalar:
    """The greatest η in [0, 1] at which the slope is not positive."""

    def narrowed(
        bounds: tuple[XpScalar, XpScalar, XpScalar],
    ) -> tuple[XpScalar, XpScalar, XpScalar]:
        low, high, eta = bounds
        falling = slope(eta) <= 0
        low, high = xp.where(falling, eta, low), xp.where(falling, high, eta)
        return low, high, xp.where(low > 0, xp.sqrt(low * high), high / _FIRST_CUT)

    def wide(bounds: tuple[XpScalar, XpScalar, XpScalar]) -> XpScalar:
        low, high, _ = bounds
        return (high - low > _STEP_PRECISION * high) & (high > eps())

    return while_loop(wide, narrowed, (0.0, 1.0, 1.0))[0]
