"""Recovering signed spikes from linear measurements, with no grid."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._domains import DomainLike, Points, Product
from .._functionals import Composite
from .._inputs import UserArray, on_device, positive_number, reals, require_function
from .._inputs.working_precision import methods_in_float64
from .._measure import Measure, require_measure, trimmed


class _SignedResponse(eqx.Module):
    response: Callable[[Array], Any]
    budget: Scalar

    def __call__(self, atom: Float[Array, " d"]) -> Array:
        response = jnp.asarray(self.response(atom[:-1]))
        if jnp.iscomplexobj(response):
            raise ValueError("response(x) is complex. Stack its real and imaginary parts.")
        return self.budget * atom[-1] * response


class _Misfit(eqx.Module):
    loss: Callable[[Array], Scalar]
    observations: Array

    def __call__(self, fitted: Array) -> Scalar:
        if fitted.squeeze().shape != self.observations.squeeze().shape:
            raise ValueError(
                f"response(x) has shape {fitted.shape}, but observations has "
                f"{self.observations.shape}. Return one number for each observation."
            )
        return self.loss(fitted.reshape(self.observations.shape) - self.observations)


def _half_sum_of_squares(residual: Array) -> Scalar:
    return jnp.sum(residual**2) / 2


@methods_in_float64
class SparseSpikes(Composite):
    """loss(∫ response dν − observations), over signed measures ν with ‖ν‖₁ ≤ budget.

    An atom is a location followed by a sign s in {−1, 0, 1}, and ν = budget · s · μ. The sign 0
    holds the budget that is not spent.

    Args:
        response: `response(x)` is what a unit spike at x adds to the observations.
        observations: an array of any shape.
        budget: the bound on the sum of the spikes' absolute amplitudes.
        loss: a convex function of the residual. By default half its sum of squares.
    """

    def __init__(
        self,
        response: Callable[[Array], Any],
        observations: UserArray,
        budget: float,
        *,
        loss: Callable[[Array], Scalar] = _half_sum_of_squares,
    ):
        require_function("response", response, "response(x)")
        require_function("loss", loss, "loss(residual)")
        super().__init__(
            _SignedResponse(response, on_device(positive_number("budget", budget))),
            _Misfit(loss, on_device(reals("observations", observations))),
        )

    def domain(self, locations: DomainLike) -> Product:
        """The domain of the atoms, given the one where spikes may lie."""
        return Product(locations, Points([-1, 0, 1]))

    def spikes(self, measure: Measure) -> tuple[np.ndarray, np.ndarray]:
        """The locations (k, d) and the signed amplitudes (k,) of ν."""
        measure = trimmed(require_measure("measure", measure).atoms, measure.weights)
        atoms, budget = np.asarray(measure.atoms), float(self.feature.budget)  # pyright: ignore
        amplitudes = budget * atoms[:, -1] * np.asarray(measure.weights)
        return atoms[amplitudes != 0, :-1], amplitudes[amplitudes != 0]
