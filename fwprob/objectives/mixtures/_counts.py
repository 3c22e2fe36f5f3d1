"""Poisson and binomial mixtures."""

from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Scalar

from ..._inputs import (
    UserArray,
    column,
    column_names,
    is_traced,
    per_row,
    require,
    require_counts,
    require_dim,
    require_same_index,
)
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure
from ..._numerics.switch import XpArray
from ._family import Family, if_shared


def _log_or_floor(x: Array) -> Array:
    """log x, with 0 read as a tiny number, so that x log x and its slope take their limits."""
    tiny = jnp.finfo(x.dtype).tiny ** 0.4
    return jnp.log(x + jnp.where(x == 0, tiny, 0))


def _special(*values: XpArray) -> ModuleType:
    """Constants are computed in float64, where their large terms cancel safely."""
    return jax.scipy.special if is_traced(values) else scipy.special


def _poisson(x: Array, counts: Array, constant: Array, exposure: Array) -> Scalar:
    require_dim(x, 1, "A Poisson rate")
    mean = exposure * x[0]
    return counts * _log_or_floor(mean / jnp.maximum(counts, 1)) - (mean - counts) + constant


@methods_in_float64
class PoissonMixture(Family):
    """counts ~ Poisson(exposure · x), with the law of the rate x unknown.

    Args:
        counts: shape (N,).
        exposure: one positive number, or one for each count.
        sample_weight: how many times each row was observed.
    """

    _observation: ClassVar[str] = "counts"

    def __init__(
        self,
        counts: UserArray,
        exposure: UserArray = 1.0,
        *,
        sample_weight: UserArray | None = None,
    ):
        require_same_index(counts=counts, exposure=exposure, sample_weight=sample_weight)
        names, counts = column_names(counts), column("counts", counts)
        require_counts("counts", counts)
        exposure = per_row("exposure", exposure, len(counts), "counts")
        require("exposure", exposure, exposure > 0, "be positive", "Drop that row.")
        special, varying = _special(counts), exposure.ndim > 0
        constant = special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)
        rows = {"counts": counts, "constant": constant}
        self._build(_poisson, rows, {"exposure": exposure}, sample_weight, varying)
        self._details, self.column_labels = {"exposure": if_shared(exposure, varying)}, names

    def hints(self) -> Float[Array, "N 1"]:
        return (self._input("counts") / self._input("exposure"))[:, None]


def _binomial(x: Array, successes: Array, constant: Array, trials: Array) -> Scalar:
    require_dim(x, 1, "A probability")
    return (
        successes * _log_or_floor(x[0]) + (trials - successes) * _log_or_floor(1 - x[0]) + constant
    )


@methods_in_float64
class BinomialMixture(Family):
    """successes ~ Binomial(trials, x), with the law of the probability x unknown.

    Args:
        successes: shape (N,).
        trials: one number, or one for each row.
        sample_weight: how many times each row was observed.
    """

    _observation: ClassVar[str] = "successes"

    def __init__(
        self, successes: UserArray, trials: UserArray, *, sample_weight: UserArray | None = None
    ):
        require_same_index(successes=successes, trials=trials, sample_weight=sample_weight)
        names, successes = column_names(successes), column("successes", successes)
        trials = per_row("trials", trials, len(successes), "successes")
        require_counts("successes", successes)
        require_counts("trials", trials)
        cure = "Check the order of the arguments, or correct that row."
        require("successes", successes, successes <= trials, "be at most trials", cure)
        gammaln, varying = _special(successes, trials).gammaln, trials.ndim > 0
        constant = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        rows = {"successes": successes, "constant": constant}
        self._build(_binomial, rows, {"trials": trials}, sample_weight, varying)
        self._details, self.column_labels = {"trials": if_shared(trials, varying)}, names

    def _density_in_rows(self, measure: Measure, values: np.ndarray, rows: np.ndarray) -> XpArray:
        trials = self._at_rows("trials", rows)
        return (values <= trials) * self.density(measure, np.minimum(values, trials), trials=trials)

    def hints(self) -> Float[Array, "N 1"]:
        return (self._input("successes") / self._input("trials").clip(1))[:, None]
