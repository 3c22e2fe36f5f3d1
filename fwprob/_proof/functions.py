"""The elementary functions, each with what Taylor's theorem needs to know of it."""

from collections.abc import Callable

import numpy as np
import scipy.special

from .enclosure import EPS, Reals, Smooth, Span

_LGAMMA_MINIMISER = 1.4616321449683623
"""Where log Γ is least on the positive axis, and so turns from falling to rising."""
_CANCELLING_TERMS = 64
"""A bound on the terms that cancel in a special function, where its own value is small."""


def _monotone(f: Callable[[Reals], Reals]) -> Span:
    """An endpoint where f is not defined makes the range NaN, which counts as unbounded."""

    def span(low: Reals, high: Reals) -> tuple[Reals, Reals]:
        ends = f(low), f(high)
        return np.minimum(*ends), np.maximum(*ends)

    return span


def _within(size: float) -> Span:
    return lambda low, high: (-size, size)


def _power_span(exponent: Reals, factor: Reals = 1.0) -> Span:
    """The range of factor · x^exponent, which is monotone on each side of zero."""

    def span(low: Reals, high: Reals) -> tuple[Reals, Reals]:
        ends = [factor * np.power(x, exponent) for x in (low, high)]
        crosses = (low <= 0) & (high >= 0)
        if np.any(crosses):
            ends += [
                np.where(crosses, factor * np.power(z, exponent), ends[0]) for z in (-0.0, 0.0)
            ]
        stacked = np.where(factor == 0, 0, np.stack(np.broadcast_arrays(*ends)))
        return stacked.min(axis=0), stacked.max(axis=0)

    return span


def power(p: Reals) -> Smooth:
    """x^p. For a fractional p, a range that rounding has pushed below zero is cut at zero."""
    floor = np.where(p == np.round(p), -np.inf, 0.0)

    def cut(span: Span) -> Span:
        return lambda low, high: span(np.maximum(low, floor), high)

    def span(low: Reals, high: Reals) -> tuple[Reals, Reals]:
        least, most = cut(_power_span(p))(low, high)
        is_endless = (low == -np.inf) & (floor == 0)  # Its powers are those of +∞, not NaN.
        return np.where(is_endless, 0, least), np.where(is_endless, np.inf, most)

    return Smooth(
        lambda x: np.power(x, p),
        lambda x: p * np.power(x, np.where(p == 0, 0, p - 1)),
        span,
        cut(_power_span(p - 2, p * (p - 1))),
    )


def _logarithm(f: Callable[[Reals], Reals], shift: float) -> Smooth:
    def span(low: Reals, high: Reals) -> tuple[Reals, Reals]:
        return f(np.maximum(low, -shift)), f(high)

    def curvature(low: Reals, high: Reals) -> tuple[Reals, Reals]:
        return -1 / np.maximum(low + shift, 0) ** 2, -1 / (high + shift) ** 2

    return Smooth(f, lambda x: 1 / (x + shift), span, curvature)


def _sigmoid(
    f: Callable[[Reals], Reals], slope: Callable[[Reals], Reals], most_curvature: float
) -> Smooth:
    return Smooth(f, slope, _monotone(f), _within(most_curvature))


def _bell(x: Reals) -> Reals:
    return 2 / np.sqrt(np.pi) * np.exp(-(x**2))


def _on_positives(span: Span, least: float = np.finfo(float).smallest_subnormal) -> Span:
    """Nothing is claimed on the left, nor at a pole whose sign is that of the zero."""

    def restricted(low: Reals, high: Reals) -> tuple[Reals, Reals]:
        below, above = (np.where(low >= least, end, np.nan) for end in span(low, high))
        return below, above

    return restricted


def _lgamma_span(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    least, *ends = map(scipy.special.gammaln, (np.clip(_LGAMMA_MINIMISER, low, high), low, high))
    return least, np.maximum(*ends)


def _trigamma(x: Reals) -> Reals:
    return scipy.special.zeta(2, np.maximum(x, 0))  # SciPy would count up from a negative x.


def _cancelling(low: Reals, high: Reals) -> Reals:
    """Near a root of lgamma or digamma, terms of about this size cancel."""
    return _CANCELLING_TERMS * EPS * (1 + np.minimum(np.abs(high), _CANCELLING_TERMS))


def _inverse_mills_ratio(x: Reals) -> Reals:
    return np.sqrt(2 / np.pi) / scipy.special.erfcx(-x / np.sqrt(2))


def _log_ndtr_curvature(low: Reals, high: Reals) -> tuple[Reals, Reals]:
    """It is −r (x + r) for that ratio r, and rises from −1 to 0."""
    ratio = _inverse_mills_ratio(low)
    return np.where(low > 0, -ratio * (low + ratio) * (1 + 1e-12), -1.0), 0.0


LOG_NDTR = Smooth(
    scipy.special.log_ndtr,
    _inverse_mills_ratio,
    _monotone(scipy.special.log_ndtr),
    _log_ndtr_curvature,
    lambda low, high: _CANCELLING_TERMS * EPS,
)

SQUARE = Smooth(
    np.square,
    lambda x: 2 * x,
    lambda low, high: (np.clip(0, low, high) ** 2, np.maximum(-low, high) ** 2),
    lambda low, high: (2.0, 2.0),
)
"""x², whose Taylor model has no remainder."""

FUNCTIONS = {
    "square": SQUARE,
    "exp": Smooth(np.exp, np.exp, _monotone(np.exp), _monotone(np.exp)),
    "expm1": Smooth(np.expm1, np.exp, _monotone(np.expm1), _monotone(np.exp)),
    "log": _logarithm(np.log, 0.0),
    "log1p": _logarithm(np.log1p, 1.0),
    "lgamma": Smooth(
        scipy.special.gammaln,
        scipy.special.digamma,
        _on_positives(_lgamma_span, 0),
        _on_positives(_monotone(_trigamma)),
        _cancelling,
    ),
    "digamma": Smooth(
        scipy.special.digamma,
        _trigamma,
        _on_positives(_monotone(scipy.special.digamma)),
        _on_positives(lambda low, high: (-1 / low**2 - 2 / low**3, 0.0)),
        _cancelling,
    ),
    "sqrt": power(0.5),
    "rsqrt": power(-0.5)._replace(span=_on_positives(_power_span(-0.5))),
    "sin": Smooth(np.sin, np.cos, _within(1), _within(1)),
    "cos": Smooth(np.cos, lambda x: -np.sin(x), _within(1), _within(1)),
    "tanh": _sigmoid(np.tanh, lambda x: np.cosh(x) ** -2.0, 0.77),
    "logistic": _sigmoid(scipy.special.expit, lambda x: np.cosh(x / 2) ** -2.0 / 4, 0.1),
    "atan": _sigmoid(np.arctan, lambda x: 1 / (1 + x**2), 0.65),
    "erf": _sigmoid(scipy.special.erf, _bell, 0.97),
    "erfc": _sigmoid(scipy.special.erfc, lambda x: -_bell(x), 0.97),
}
"""By the name of the primitive. A sigmoid's number is a bound on its second derivative's size."""
