"""First-order Taylor models with an interval beside them, rounded outward.

In NumPy rather than JAX, whose compiler may reorder or fuse operations and flushes tiny numbers.
An infinite endpoint means "unbounded". No field is ever NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPS, _TINY = float(np.finfo(float).eps), 1e-290
"""The second covers underflow, where errors are not relative."""
_FUNCTION_ULPS = 8
"""NumPy's functions are taken to be right to this many units in the last place."""


class Enclosure(NamedTuple):
    """For each t in [−1, 1]^d, a value in [low, high], and within `error` of center + slopes·t.

    Or else NaN, where `may_be_nan`. The fields broadcast against each other.
    """

    low: Any
    high: Any
    center: Any
    error: Any
    slopes: tuple[Any, ...]
    may_be_nan: Any = False
    """The rules for values leave this out. `undefined.py` has its own for it."""

    @property
    def spread(self) -> Any:
        """The greatest distance from the centre."""
        return functools.reduce(np.add, map(np.abs, self.slopes), self.error)

    def map(self, function: Callable[[Any], Any]) -> "Enclosure":
        low, high, center, error = map(function, self[:4])
        return Enclosure(
            low, high, center, error, tuple(map(function, self.slopes)), function(self.may_be_nan)
        )


def exactly(value: Any, dim: int) -> Enclosure:
    value = np.asarray(value, float)
    finite = np.isfinite(value)
    if finite.all():
        return Enclosure(value, value, value, 0.0, (0.0,) * dim)
    low, high = np.fmax(value, -np.inf), np.fmin(value, np.inf)
    return Enclosure(
        low,
        high,
        np.where(finite, value, 0),
        np.where(finite, 0, np.inf),
        (0.0,) * dim,
        np.isnan(value),
    )


def between(low: Any, high: Any, dim: int) -> Enclosure:
    """For a value of which nothing is known but its range."""
    center = np.nan_to_num(low / 2 + high / 2, posinf=0, neginf=0)
    error = np.fmin(np.maximum(high - center, center - low) * (1 + 2 * EPS), np.inf)
    return Enclosure(low, high, center, error, (0.0,) * dim)


def choose(condition: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    low, high, center, error = (
        np.where(condition, x, y) for x, y in zip(a[:4], b[:4], strict=True)
    )
    slopes = tuple(np.where(condition, x, y) for x, y in zip(a.slopes, b.slopes, strict=True))
    return Enclosure(low, high, center, error, slopes)


def rounded(raw: Enclosure, ulps: float = 4) -> Enclosure:
    """Widen for the last operation's rounding, and let the two forms tighten each other."""
    spread = raw.spread
    slack = ulps * EPS * (np.abs(raw.center) + spread) + _TINY
    reach = spread + 2 * slack
    low = np.fmax(
        np.fmax(raw.low - ulps * EPS * np.abs(raw.low) - _TINY, raw.center - reach), -np.inf
    )
    high = np.fmin(
        np.fmin(raw.high + ulps * EPS * np.abs(raw.high) + _TINY, raw.center + reach), np.inf
    )
    low = np.maximum(low, 0, out=np.asarray(low), where=raw.low >= 0)  # Rounding keeps a sign.
    result = Enclosure(low, high, raw.center, raw.error + slack, raw.slopes)
    useful = (result.error <= high - low) & (reach < np.inf)
    return result if np.all(useful) else choose(useful, result, between(low, high, len(raw.slopes)))


def negative(a: Enclosure) -> Enclosure:
    return Enclosure(-a.high, -a.low, -a.center, a.error, tuple(-slope for slope in a.slopes))


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    slopes = tuple(x + y for x, y in zip(a.slopes, b.slopes, strict=True))
    return rounded(
        Enclosure(a.low + b.low, a.high + b.high, a.center + b.center, a.error + b.error, slopes)
    )


def _times(x: Any, y: Any) -> Any:
    """Zero times an unbounded number is zero."""
    product = x * y
    undefined = np.isnan(product)
    return np.where(undefined, 0, product) if undefined.any() else product


def scale(a: Enclosure, factor: Any) -> Enclosure:
    ends = _times(a.low, factor), _times(a.high, factor)
    slopes = tuple(slope * factor for slope in a.slopes)
    error = _times(a.error, np.abs(factor))
    return rounded(
        Enclosure(np.minimum(*ends), np.maximum(*ends), a.center * factor, error, slopes)
    )


def _bilinear_model(
    product: Callable[[Any, Any], Any], a: Enclosure, b: Enclosure, terms: int
) -> Any:
    """The centre, error and slopes of a product that sums `terms` terms."""
    size_a, size_b, spread_a, spread_b = np.abs(a.center), np.abs(b.center), a.spread, b.spread
    rounding = (terms + 4) * EPS
    error = product(size_a, b.error + rounding * (size_b + spread_b))
    error = error + product(a.error + rounding * spread_a, size_b) + product(spread_a, spread_b)
    slopes = tuple(
        product(a.center, y) + product(x, b.center) for x, y in zip(a.slopes, b.slopes, strict=True)
    )
    return product(a.center, b.center), error, slopes


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    ends = [_times(x, y) for x in a[:2] for y in b[:2]]
    low, high = functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends)
    return rounded(Enclosure(low, high, *_bilinear_model(np.multiply, a, b, 1)))


def contract(
    product: Callable[[Any, Any], Any], a: Enclosure, b: Enclosure, terms: int
) -> Enclosure:
    """A bilinear `product`, such as that of matrices."""
    rough = _bilinear_model(product, between(a.low, a.high, 0), between(b.low, b.high, 0), terms)
    center, radius = rough[0], rough[1] * (1 + (terms + 4) * EPS)
    model = _bilinear_model(product, a, b, terms)
    return rounded(Enclosure(center - radius, center + radius, *model), terms + 4)


def combine(linear: Callable[[Any, Any], Any], weights: Any, a: Enclosure, terms: int) -> Enclosure:
    """`linear(weights, a)`, a sum of `terms` products with constant weights."""
    rounding, size = (terms + 4) * EPS, np.abs(weights)
    low, high = a.low - rounding * np.abs(a.low), a.high + rounding * np.abs(a.high)
    if np.all(weights >= 0):
        low, high = linear(weights, low), linear(weights, high)
    else:
        up, down = np.maximum(weights, 0), np.minimum(weights, 0)
        low, high = linear(up, low) + linear(down, high), linear(up, high) + linear(down, low)
    error = linear(size, a.error + rounding * (np.abs(a.center) + a.spread))
    slopes = tuple(linear(weights, slope) for slope in a.slopes)
    return rounded(Enclosure(low, high, linear(weights, a.center), error, slopes), terms + 4)


class Smooth(NamedTuple):
    """A function, its derivative, and the ranges of it and of its second derivative."""

    value: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    span: Callable[[Any, Any], tuple[Any, Any]]
    bend: Callable[[Any, Any], tuple[Any, Any]]
    error: Callable[[Any, Any], Any] | None = None
    """Of its evaluation over a range, if that is not small beside the value itself."""


def apply(f: Smooth, a: Enclosure) -> Enclosure:
    """Taylor's theorem."""
    at = np.clip(a.center, a.low, a.high)
    value, slope, (least, most) = f.value(at), f.slope(at), f.bend(a.low, a.high)
    half_square = np.maximum(a.high - at, at - a.low) ** 2 / 2
    # A derivative that has underflowed may still matter, over a vast range.
    below, above = np.minimum(least, -_TINY) * half_square, np.maximum(most, _TINY) * half_square
    shift = slope * (a.center - at)
    rounding = 2 * _FUNCTION_ULPS * EPS * (np.abs(value) + np.abs(shift))
    error = np.abs(slope) * a.error + (above - below) / 2 + rounding
    center, slopes = value + shift + (above + below) / 2, tuple(slope * s for s in a.slopes)
    low, high = f.span(a.low, a.high)
    if f.error is not None:
        extra = f.error(a.low, a.high)
        low, high, error = low - extra, high + extra, error + extra
    return rounded(Enclosure(low, high, center, error, slopes), 4 * _FUNCTION_ULPS)


def either(
    surely_a: Any, surely_b: Any, a: Enclosure, b: Enclosure, low: Any, high: Any
) -> Enclosure:
    """A branch. Where it is undecided there may be a kink or a jump, so only a range is kept."""
    decided = choose(surely_a, a, b)
    known = surely_a | surely_b
    return decided if np.all(known) else choose(known, decided, between(low, high, len(a.slopes)))


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    low, high = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    return either(a.low >= b.high, b.low >= a.high, a, b, low, high)
