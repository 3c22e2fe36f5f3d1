"""An influence function that visits all the rows only where their summary leaves it uncertain."""

import dataclasses

import numpy as np
from jaxtyping import Array, Float

from .._numerics.distances import nearest
from .._numerics.lifting import pytree
from .._numerics.precision import nan_to_inf, tiny
from .._numerics.switch import XpArray, XpScalar, needed, put, xp
from .derivatives import Influence

_MARGIN = 4
"""The summary's error is taken to be at most so many times the largest that was measured."""

_Points = Float[Array, "m d"]
_Values = Float[XpArray, " m"]
_Slopes = Float[XpArray, "m d"]


def error_bound(errors: _Values) -> XpScalar:
    return _MARGIN * nan_to_inf(abs(errors)).max()


@pytree
@dataclasses.dataclass(frozen=True)
class Guided:
    """A stand-in for an `Influence` in a search.

    The summary's error is smooth, so near an anchor its tangent there serves as a control variate.
    """

    rough: Influence
    exact: Influence
    anchors: Float[Array, "m d"]
    errors: Float[Array, " m"]
    """The true h less the summary's, at the anchors."""
    error_slopes: Float[Array, "m d"]
    negligible: XpScalar
    """An uncertainty this slight is accepted, and must be added to the gap."""

    def for_one_kernel(self) -> None:
        """A kernel could not spare the rows where the summary leaves no uncertainty."""

    def _correction(self, points: _Points) -> tuple[_Values, _Slopes, _Values]:
        """To the summary's h and slope, and by how much that h may still be wrong."""
        # The error changes by its own size over about the inverse of these lengths.
        rates = abs(self.error_slopes).max(axis=0) / (abs(self.errors).max() + tiny())
        scaled, anchors = ((x - self.anchors[0]) * rates for x in (points, self.anchors))
        rows = nearest(scaled, anchors, 1)[:, 0]
        offsets = points - self.anchors[rows]
        squares = ((offsets * rates) ** 2).sum(axis=1)
        slopes = xp.where(squares[:, None] < 1, self.error_slopes[rows], 0)
        values = xp.where(squares < 1, self.errors[rows], 0) + (slopes * offsets).sum(axis=1)
        return values, slopes, error_bound(self.errors) * xp.fmin(squares, 1)

    def uncertainty(self, points: _Points) -> _Values:
        """How far below a value the true h may be, unless it is surely positive."""
        uncertainty = self._correction(points)[2]
        return xp.where(uncertainty <= self.negligible, uncertainty, 0)

    def _settled(
        self, points: _Points, values: _Values, slopes: _Slopes
    ) -> tuple[_Values, _Slopes]:
        """The summary's h and slope, corrected, or the true ones where h may be negative."""
        in_values, in_slopes, uncertainty = self._correction(points)
        values, slopes = values + in_values, slopes + in_slopes
        is_clear = (values > uncertainty) | (uncertainty <= self.negligible)
        if is_clear.all():
            return values, slopes
        exact = self.exact.with_slope(points[rows := needed(~is_clear)])
        return put(values, rows, exact[0]), put(slopes, rows, exact[1])

    def __call__(self, points: _Points) -> _Values:
        return self._settled(points, self.rough(points), np.zeros(points.shape))[0]

    def with_slope(self, points: _Points) -> tuple[_Values, _Slopes]:
        return self._settled(points, *self.rough.with_slope(points))
