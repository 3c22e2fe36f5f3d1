"""Recovering spikes from linear measurements, with no grid."""

import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Scalar

from .._domains import DomainLike
from .._inputs import (
    UserArray,
    is_traced,
    on_device,
    positive_number,
    reals,
    require,
    require_function,
)
from .._inputs.working_precision import methods_in_float64
from .._measure import Measure, is_law, require_measure


def _half_sum_of_squares(residual: Array) -> Scalar:
    return jnp.sum(residual**2) / 2


def _half_deviance(mean: Array, counts: Array) -> Scalar:
    """A count of zero takes no logarithm, since its mean may be zero too."""
    is_seen = counts > 0
    ratio = jnp.where(is_seen, mean, 1) / jnp.where(is_seen, counts, 1)
    return jnp.sum(mean - counts - counts * jnp.log(ratio))


class _OfResidual(eqx.Module):
    loss: Callable[[Array], Scalar]

    def __call__(self, mean: Array, observations: Array) -> Scalar:
        return self.loss(mean - observations)


@methods_in_float64
class SparseSpikes(eqx.Module):
    """loss(background + ∫ response dν − observations) + penalty · ‖ν‖₁, with ‖ν‖₁ ≤ budget.

    The atoms are the spikes' locations and the weights are their amplitudes. The model brings its
    own `mass` and `signed`, so give neither to `minimize`.

    Args:
        response: `response(x)` is what a unit spike at x adds to the observations.
        observations: an array of any shape.
        budget: the bound on the sum of the spikes' absolute amplitudes.
        penalty: the factor on that sum. Signed spikes need it, or a budget, or both.
        loss: a convex function of the residual, by default half its sum of squares. Or `"poisson"`,
            for half the deviance of counts.
        background: the observations' mean without any spike: one number, or one for each.
        signed: whether amplitudes may be negative. By default they may, unless the loss is Poisson.
    """

    response: Callable[[Array], Any]
    observations: Array
    background: Array
    penalty: Scalar | None
    misfit: Callable[[Array, Array], Scalar]
    budget: float = eqx.field(static=True)
    signed: bool = eqx.field(static=True)

    def __init__(
        self,
        response: Callable[[Array], Any],
        observations: UserArray,
        budget: float | None = None,
        *,
        penalty: float | None = None,
        loss: Callable[[Array], Scalar] | Literal["poisson"] = _half_sum_of_squares,
        background: UserArray = 0.0,
        signed: bool | None = None,
    ):
        require_function("response", response, "response(x)")
        observations, background = (
            reals("observations", observations),
            reals("background", background),
        )
        if background.shape not in ((), observations.shape):
            raise ValueError(
                f"background has shape {background.shape}, but observations has "
                f"{observations.shape}. Give one number, or one for each observation."
            )
        if not isinstance(signed, bool | np.bool_ | None):
            raise TypeError(f"signed must be True or False, but it is {signed!r:.80}.")
        is_poisson = isinstance(loss, str) and loss == "poisson"
        self.signed = not is_poisson if signed is None else bool(signed)
        if is_poisson:
            _require_counts(observations, background, self.signed)
        else:
            require_function("loss", loss, 'loss(residual), or else "poisson"')
        if self.signed and budget is None and penalty is None:
            raise ValueError(
                "Signed spikes need a budget or a penalty, since opposite spikes can grow without "
                "bound to fit the noise. Give one, or signed=False."
            )
        self.response = response
        self.misfit = _half_deviance if is_poisson else _OfResidual(loss)  # pyright: ignore
        self.observations, self.background = on_device(observations), on_device(background)
        self.budget, self.penalty = _read_budget(budget), _read_penalty(penalty)

    @property
    def allowed_weights(self) -> tuple[tuple[float, float], bool]:
        """The `mass` and `signed` of a solve."""
        return (0.0, self.budget), self.signed

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        atoms = jax.tree.map(jnp.asarray, atoms) if isinstance(atoms, dict) else jnp.asarray(atoms)
        weights = jnp.asarray(weights)
        fitted = jnp.tensordot(weights, jax.vmap(self._checked_response)(atoms), 1)
        value = self.misfit(self.background + fitted, self.observations)
        return value if self.penalty is None else value + self.penalty * abs(weights).sum()

    def _checked_response(self, x: Float[Array, " d"]) -> Array:
        response, shape = jnp.asarray(self.response(x)), self.observations.shape
        if jnp.iscomplexobj(response):
            raise ValueError("response(x) is complex. Stack its real and imaginary parts.")
        if response.squeeze().shape != self.observations.squeeze().shape:
            raise ValueError(
                f"response(x) has shape {response.shape}, but observations has {shape}. "
                "Return one number for each observation."
            )
        return response.reshape(shape).astype(float)

    def domain(self, locations: DomainLike) -> DomainLike:
        """The domain of the atoms, which is the one where spikes may lie."""
        return locations

    def spikes(self, measure: Measure) -> tuple[PyTree, np.ndarray]:
        """The locations (k, d) and the amplitudes (k,) of ν. The zero measure has none."""
        if is_law(require_measure("measure", measure, any_mass=True)):
            raise ValueError(
                "measure is a probability measure, but spikes have amplitudes. Write "
                "fw.Measure(locations, amplitudes, normalize=False). If its last coordinate is a "
                "sign, an amplitude is budget · sign · weight."
            )
        amplitudes = np.asarray(measure.weights)
        locations = jax.tree.map(lambda x: np.asarray(x)[amplitudes != 0], measure.atoms)
        return locations, amplitudes[amplitudes != 0]


def _require_counts(observations: UserArray, background: UserArray, signed: bool) -> None:
    if signed:
        raise ValueError(
            'Negative spikes could make the mean of a count negative. With loss="poisson", leave '
            "signed out."
        )
    cure = "Give the raw counts, and any known mean without spikes as background."
    require("observations", observations, observations >= 0, "be ≥ 0 for a Poisson loss", cure)
    require("background", background, background >= 0, "be ≥ 0 for a Poisson loss", cure)


def _read_budget(budget: float | None) -> float:
    if is_traced(budget):
        raise ValueError(
            "budget must be known outside jax.jit. Give a penalty, which may vary, or multiply the "
            "response by the budget and give budget=1."
        )
    return math.inf if budget is None else float(positive_number("budget", budget))


def _read_penalty(penalty: float | None) -> Scalar | None:
    if penalty is None:
        return None
    factor = reals("penalty", penalty, "Give a number ≥ 0.")
    if factor.shape != ():
        raise ValueError(
            f"penalty must be one number, but its shape is {factor.shape}. For a path, solve for "
            "each penalty in turn, with the last measure as init."
        )
    require("penalty", factor, factor >= 0, "be ≥ 0", "A larger one gives fewer spikes.")
    return on_device(factor)
