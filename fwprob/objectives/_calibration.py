"""Matching moments."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._inputs import (
    UserArray,
    on_device,
    per_row,
    reals,
    require,
    require_function,
    require_same_index,
)
from .._inputs.working_precision import methods_in_float64


@methods_in_float64
class Calibration(eqx.Module):
    """Σⱼ ((∫ momentsⱼ dμ − targetsⱼ) / scaleⱼ)².

    Args:
        moments: `moments(x)` is a number or a vector, for x of shape (d,).
        targets: one for each moment.
        scale: the error that counts as one unit: one number, or one for each moment.
    """

    moments: Callable[[Float[Array, " d"]], Any]
    targets: Float[Array, " m"]
    scale: Float[Array, "..."]

    def __init__(self, moments: Callable[..., Any], targets: UserArray, *, scale: UserArray = 1.0):
        require_function("moments", moments, "moments(x)")
        require_same_index(targets=targets, scale=scale)
        targets = reals("targets", targets).reshape(-1)
        scale = per_row("scale", scale, len(targets), "targets")
        require("scale", scale, scale > 0, "be positive", "Give the size of a tolerable error.")
        self.moments, self.targets, self.scale = moments, on_device(targets), on_device(scale)

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        moments = jax.vmap(lambda x: jnp.asarray(self.moments(x), float).ravel())(atoms)
        if moments.shape[1] != len(self.targets):
            raise ValueError(
                f"moments(x) has {moments.shape[1]} entries, but targets has {len(self.targets)}. "
                "Give one target for each moment."
            )
        residual = (weights @ moments - self.targets) / self.scale
        return residual @ residual
