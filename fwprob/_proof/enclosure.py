"""Second-order Taylor models with an interval beside them, rounded outward.

In NumPy rather than JAX, whose compiler may reorder or fuse operations and flushes tiny numbers.
An infinite endpoint means "unbounded". No field is ever NaN.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

EPS = float(np.finfo(float).eps)
"""The relative spacing of float64, in which every proof works."""
_UNDERFLOW = 1e-290
"""An absolute allowance for underflow, where errors are not relative."""
_FUNCTION_ULPS = 8
"""NumPy's functions are taken to be right to this many units in the last place."""

Reals: TypeAlias = np.ndarray | float
"""An array, or one number that stands for all of its entries."""
Mask: TypeAlias = np.ndarray | np.bool_ | bool
"""The same, of truth values."""
Span: TypeAlias = Callable[[Reals, Reals], tuple[Reals, Reals]]
"""From the ends of an interval to bounds on a function over it."""
_Bilinear: TypeAlias = Callable[[Reals, Reals], Reals]
_Model: TypeAlias = tuple[Reals, Reals, tuple[Reals, ...]]
"""The centre, error and slopes of an `Enclosure`."""


class Enclosure(NamedTuple):
    """For each t in [−1, 1]^d, a value in [low, high], and within `error` of center + slopes·u.

    The terms u all lie in [−1, 1]. They are each tᵢ, and then for each of `pairs` either tᵢ tⱼ or
    2 tᵢ² − 1. The value may instead be NaN, where `may_be_nan`. The fields broadcast together.
    """

    # These are `Reals` too, but callers index those of a result, which are always arrays.
    low: Any
    high: Any
    center: Any
    error: Reals
    slopes: tuple[Reals, ...]
    may_be_nan: Mask = False
    """The rules for values leave this out. `undefined.py` has its own for it."""

    @property
    def spread(self) -> Reals:
        """The greatest distance from the centre."""
        return _size(self.slopes, self.error)

    def map(self, function: Callable[[Any], Any]) -> "Enclosure":
        low, high, center, error = map(function, self[:4])
        return Enclosure(
            low, high, center, error, tuple(map(function, self.slopes)), function(self.may_be_nan)
        )


Value: TypeAlias = Enclosure | np.ndarray
"""What a variable of a program holds: an enclosure, or a constant if the point does not move it."""


def pairs(terms: int) -> tuple[int, list[tuple[int, int]]]:
    """The number of axes of a model with this many terms, and the pairs of them."""
    axes = (math.isqrt(9 + 8 * terms) - 3) // 2
    return axes, list(itertools.combinations_with_replacement(range(axes), 2))


def of_boxes(lower: np.ndarray, upper: np.ndarray) -> Enclosure:
    """The points of these boxes. An axis along which none of them extends gets no terms."""
    axes = np.eye(lower.shape[1])[(upper > lower).any(axis=0)]
    slopes = (*((upper - lower) / 2 * axis for axis in axes), *[0.0] * math.comb(len(axes) + 1, 2))
    boxes = rounded(Enclosure(lower, upper, (lower + upper) / 2, 0.0, slopes))
    return boxes._replace(low=lower, high=upper)


def exactly(value: Reals, terms: int) -> Enclosure:
    value = np.asarray(value, float)
    finite = np.isfinite(value)
    if finite.all():
        return Enclosure(value, value, value, 0.0, (0.0,) * terms)
    low, high = np.fmax(value, -np.inf), np.fmin(value, np.inf)
    return Enclosure(
        low,
        high,
        np.where(finite, value, 0),
        np.where(finite, 0, np.inf),
        (0.0,) * terms,
        np.isnan(value),
    )


def between(low: Reals, high: Reals, terms: int) -> Enclosure:
    """For a value of which nothing is known but its range."""
    center = np.nan_to_num(low / 2 + high / 2, posinf=0, neginf=0)
    error = np.fmin(np.maximum(high - center, center - low) * (1 + 2 * EPS), np.inf)
    return Enclosure(low, high, center, error, (0.0,) * terms)


def choose(condition: Mask, a: Enclosure, b: Enclosure) -> Enclosure:
    low, high, center, error = (
        np.where(condition, x, y) for x, y in zip(a[:4], b[:4], strict=True)
    )
    slopes = tuple(np.where(condition, x, y) for x, y in zip(a.slopes, b.slopes, strict=True))
    return Enclosure(low, high, center, error, slopes)


def rounded(raw: Enclosure, ulps: float = 4) -> Enclosure:
    """Widen for the last operation's rounding, and let the two forms tighten each other."""
    spread = raw.spread
    slack = ulps * EPS * (np.abs(raw.center) + spread) + _UNDERFLOW
    reach = spread + 2 * slack
    low = np.fmax(
        np.fmax(raw.low - ulps * EPS * np.abs(raw.low) - _UNDERFLOW, raw.center - reach), -np.inf
    )
    high = np.fmin(
        np.fmin(raw.high + ulps * EPS * np.abs(raw.high) + _UNDERFLOW, raw.center + reach), np.inf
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


def _times(x: Reals, y: Reals) -> Reals:
    """Zero times an unbounded number is zero."""
    product = x * y
    undefined = np.isnan(product)
    return np.where(undefined, 0, product) if undefined.any() else product


def scale(a: Enclosure, factor: Reals) -> Enclosure:
    ends = _times(a.low, factor), _times(a.high, factor)
    slopes = tuple(slope * factor for slope in a.slopes)
    error = _times(a.error, np.abs(factor))
    return rounded(
        Enclosure(np.minimum(*ends), np.maximum(*ends), a.center * factor, error, slopes)
    )


def _size(slopes: tuple[Reals, ...], start: Reals = 0.0) -> Reals:
    return functools.reduce(np.add, map(np.abs, slopes), start)


def _second_order(product: _Bilinear, a: Enclosure, b: Enclosure) -> _Model:
    """The centre, error and slopes of the product of the two distances from their centres."""
    axes, both = pairs(len(a.slopes))
    center = 0.0
    slopes: list[Reals] = [0.0] * axes
    for i, j in both:
        term = product(a.slopes[i], b.slopes[j])
        if i == j:
            center, term = center + term / 2, term / 2
        elif a is b and product is np.multiply:
            term = 2 * term
        else:
            term = term + product(a.slopes[j], b.slopes[i])
        slopes.append(term)
    rest_a, rest_b = _size(a.slopes[axes:], a.error), _size(b.slopes[axes:], b.error)
    error = product(rest_a, _size(b.slopes[:axes], rest_b)) + product(
        _size(a.slopes[:axes]), rest_b
    )
    return center, error, tuple(slopes)


def _bilinear_model(product: _Bilinear, a: Enclosure, b: Enclosure, summands: int) -> _Model:
    """The centre, error and slopes of a product that is a sum of `summands` products."""
    size_a, size_b = np.abs(a.center), np.abs(b.center)
    center, error, squares = _second_order(product, a, b)
    rounding = (summands + 8) * EPS * product(size_a + a.spread, size_b + b.spread)
    error = error + product(size_a, b.error) + product(a.error, size_b) + rounding
    slopes = tuple(
        product(a.center, y) + product(x, b.center) + square
        for x, y, square in zip(a.slopes, b.slopes, squares, strict=True)
    )
    return product(a.center, b.center) + center, error, slopes


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    ends = [_times(x, y) for x in a[:2] for y in b[:2]]
    low, high = functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends)
    return rounded(Enclosure(low, high, *_bilinear_model(np.multiply, a, b, 1)))


def contract(product: _Bilinear, a: Enclosure, b: Enclosure, summands: int) -> Enclosure:
    """A bilinear `product`, such as that of matrices."""
    rough = _bilinear_model(product, between(a.low, a.high, 0), between(b.low, b.high, 0), summands)
    center, radius = rough[0], rough[1] * (1 + (summands + 4) * EPS)
    model = _bilinear_model(product, a, b, summands)
    return rounded(Enclosure(center - radius, center + radius, *model), summands + 4)


def combine(linear: _Bilinear, weights: Reals, a: Enclosure, summands: int) -> Enclosure:
    """`linear(weights, a)`, a sum of `summands` products with constant weights."""
    rounding, size = (summands + 4) * EPS, np.abs(weights)
    low, high = a.low - rounding * np.abs(a.low), a.high + rounding * np.abs(a.high)
    if np.all(weights >= 0):
        low, high = linear(weights, low), linear(weights, high)
    else:
        up, down = np.maximum(weights, 0), np.minimum(weights, 0)
        low, high = linear(up, low) + linear(down, high), linear(up, high) + linear(down, low)
    error = linear(size, a.error + rounding * (np.abs(a.center) + a.spread))
    slopes = tuple(linear(weights, slope) for slope in a.slopes)
    return rounded(Enclosure(low, high, linear(weights, a.center), error, slopes), summands + 4)


class Smooth(NamedTuple):
    """A function, its derivative, and the ranges of it and of its second derivative."""

    value: Callable[[Reals], Any]
    slope: Callable[[Reals], Reals]
    span: Span
    curvature: Span
    error: Callable[[Reals, Reals], Reals] | None = None
    """Of its evaluation over a range, if that is not small beside the value itself."""


def apply(f: Smooth, a: Enclosure) -> Enclosure:
    """Taylor's theorem, about the point of the range that is nearest to the centre."""
    at = np.clip(a.center, a.low, a.high)
    value, slope, (least, most) = f.value(at), f.slope(at), f.curvature(a.low, a.high)
    half_curvature, offset = (least + most) / 4, a.center - at
    # A derivative that has underflowed may still matter, over a vast range.
    curvature_range = (
        most - least + 4 * _FUNCTION_ULPS * EPS * (np.abs(most) + np.abs(least)) + _UNDERFLOW
    )
    remainder = curvature_range / 4 * np.maximum(a.high - at, at - a.low) ** 2
    shift, slope_there = (
        (slope + half_curvature * offset) * offset,
        slope + 2 * half_curvature * offset,
    )
    square, square_error, squares = _second_order(np.multiply, a, a)
    reach = np.abs(offset) + a.spread
    sizes = np.abs(value) + (np.abs(slope) + np.abs(half_curvature) * reach) * reach
    error = np.abs(slope_there) * a.error + np.abs(half_curvature) * square_error + remainder
    error = error + 2 * _FUNCTION_ULPS * EPS * sizes
    center = value + shift + half_curvature * square
    slopes = tuple(
        slope_there * s + half_curvature * q for s, q in zip(a.slopes, squares, strict=True)
    )
    low, high = f.span(a.low, a.high)
    if f.error is not None:
        extra = f.error(a.low, a.high)
        low, high, error = low - extra, high + extra, error + extra
    return rounded(Enclosure(low, high, center, error, slopes), 4 * _FUNCTION_ULPS)


def either(
    surely_a: Mask, surely_b: Mask, a: Enclosure, b: Enclosure, low: Reals, high: Reals
) -> Enclosure:
    """A branch. Where it is undecided there may be a kink or a jump, so only a range is kept."""
    decided = choose(surely_a, a, b)
    known = surely_a | surely_b
    return decided if np.all(known) else choose(known, decided, between(low, high, len(a.slopes)))


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    low, high = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    return either(a.low >= b.high, b.low >= a.high, a, b, low, high)
