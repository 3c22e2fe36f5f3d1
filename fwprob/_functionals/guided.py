"""An influence function that visits all the rows only where their summary leaves its sign in doubt."""

import dataclasses
from typing import Any

from jaxtyping import Array, Float

from .._numerics.lifting import pytree
from .._numerics.switch import known_to_hold, needed, put
from .derivatives import Influence


@pytree
@dataclasses.dataclass(frozen=True)
class Guided:
    """It offers what a search asks of an `Influence`."""

    rough: Influence
    exact: Influence
    margin: Any
    """A rough value above this is surely positive."""

    def for_batches_of(self, size: int) -> Influence:
        return self.exact.for_batches_of(size)

    def __call__(self, points: Float[Array, "m d"]) -> Float[Array, " m"]:
        values = self.rough(points)
        if known_to_hold((is_clear := values > self.margin).all()):
            return values
        return put(values, rows := needed(~is_clear), self.exact(points[rows]))

    def with_slope(self, points: Float[Array, "m d"]) -> tuple[Any, Any]:
        values, slopes = self.rough.with_slope(points)
        if known_to_hold((is_clear := values > self.margin).all()):
            return values, slopes
        exact = self.exact.with_slope(points[rows := needed(~is_clear)])
        return put(values, rows, exact[0]), put(slopes, rows, exact[1])
