"""A neural network with one hidden layer, whose neurons are the atoms."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from .._domains import Box, Points, Product
from .._functionals import Composite, Expectation
from .._inputs import (
    Names,
    UserArray,
    by_name,
    column,
    column_names,
    on_device,
    positive_number,
    reals,
    require_dim,
    require_function,
    require_length,
    require_same_index,
    row_weights,
    rows_of_points,
)
from .._inputs.working_precision import methods_in_float64
from .._measure import Measure, require_measure

_Row = dict[str, Array]


class _Neuron(eqx.Module):
    activation: Callable[[Array], Array]

    def __call__(self, theta: Float[Array, " d"], row: _Row) -> Scalar:
        require_dim(theta, len(row["input"]) + 2, "A neuron (amplitude, slopes, bias)")
        return theta[0] * self.activation(theta[1:-1] @ row["input"] + theta[-1])


def _squared_error(prediction: Scalar, row: _Row) -> Scalar:
    return row["weight"] * (prediction - row["target"]) ** 2


@methods_in_float64
class OneHiddenLayer(Composite):
    """The mean squared error of the network x ↦ ∫ a · activation(w·x + b) μ(da, dw, db).

    Args:
        inputs: shape (N,) or (N, k). An atom is (a, w₁, …, wₖ, b).
        targets: shape (N,).
        activation: a JAX function of one number.
        sample_weight: how many times each row was observed.
    """

    takes_vectors: ClassVar[bool] = True
    total_weight: Scalar
    column_labels: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        inputs: UserArray,
        targets: UserArray,
        activation: Callable[[Array], Array] = jnp.tanh,
        *,
        sample_weight: UserArray | None = None,
    ):
        require_function("activation", activation, "such as jnp.tanh")
        require_same_index(inputs=inputs, targets=targets, sample_weight=sample_weight)
        self.column_labels = column_names(inputs)
        inputs, targets = rows_of_points("inputs", inputs), column("targets", targets)
        require_length("targets", targets, len(inputs), "inputs")
        weights = row_weights("sample_weight", sample_weight, len(inputs), "inputs")
        rows = {"input": inputs, "target": targets, "weight": weights / weights.mean()}
        super().__init__(_Neuron(activation), _squared_error, rows)
        self.total_weight = on_device(weights.sum())

    def domain(self, amplitude: float, bound: float) -> Product:
        """Networks whose output weights total at most `amplitude` in absolute value.

        Each slope and bias lies within ±`bound`. Together the two regularise the fit.
        """
        amplitude = positive_number("amplitude", amplitude)
        corner = positive_number("bound", bound) * np.ones(self.data["input"].shape[1] + 1)
        return Product(Points(amplitude * np.array([-1, 0, 1])), Box(-corner, corner))

    def sampled(self) -> Expectation:
        """The same objective, estimated from minibatches."""
        return Expectation.from_data(Composite(self.feature, self.loss), self.data)

    def predict(self, measure: Measure, inputs: UserArray) -> Float[Array, " m"]:
        """The network's output for each row of `inputs`."""
        measure, width = require_measure("measure", measure), self.data["input"].shape[1]
        inputs = reals(
            "inputs", by_name("inputs", inputs, self.column_labels, "the model", needs_all=True)
        )
        inputs = (
            inputs[None] if width > 1 and inputs.ndim == 1 else rows_of_points("inputs", inputs)
        )
        if inputs.shape[1] != width:
            raise ValueError(f"inputs must have {width} columns, but its shape is {inputs.shape}.")

        def output(x: Float[Array, " k"]) -> Scalar:
            return measure.integrate(lambda theta: self.feature(theta, {"input": x}))

        return jax.vmap(output)(on_device(inputs))
