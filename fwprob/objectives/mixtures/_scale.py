"""Scale mixtures of normal laws."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..._domains import Box
from ..._inputs import (
    UserArray,
    column,
    column_names,
    per_row,
    require,
    require_dim,
    require_same_index,
)
from ..._inputs.working_precision import methods_in_float64
from ._family import Family, if_shared
from ._normal import GIVE_ERROR, LOG_ROOT_TWO_PI


def centred_normal(spread: Array, y: Array, scale: Array) -> Scalar:
    """The log density of y, given a normal effect about zero and a normal error."""
    variance = spread**2 + scale**2
    return -0.5 * (y**2 / variance + jnp.log(variance)) - LOG_ROOT_TWO_PI


def _normal_scale(x: Array, y: Array, scale: Array) -> Scalar:
    require_dim(x, 1, "A standard deviation")
    return centred_normal(x[0], y, scale)


@methods_in_float64
class NormalScaleMixture(Family):
    """y ~ Normal(0, x² + scale²), with the law of the standard deviation x unknown.

    Its posterior describes x: `posterior(...).mean()` is each row's mean *standard deviation*, not
    its shrunken effect. For effects, use `NormalMeans(y, scale, prior="normal")`.

    Args:
        y: shape (N,).
        scale: known standard errors: one number, or one for each observation. None by default.
        sample_weight: how many times each row was observed.
    """

    def __init__(
        self,
        y: UserArray,
        scale: UserArray = None,
        *,
        sample_weight: UserArray | None = None,
    ):
        require_same_index(y=y, scale=scale, sample_weight=sample_weight)
        names, y = column_names(y), column("y", y)
        if scale is None:
            self._details, scale = {}, np.zeros(())
        else:
            scale = per_row("scale", scale, len(y), "y")
            require("scale", scale, scale > 0, "be positive", GIVE_ERROR)
            self._details = {"scale": if_shared(scale, scale.ndim > 0)}
        self._build(_normal_scale, {"y": y}, {"scale": scale}, sample_weight, scale.ndim > 0)
        self.column_labels = names

    def hints(self) -> Float[Array, "N 1"]:
        return ((self._input("y") ** 2 - self._input("scale") ** 2).clip(0) ** 0.5)[:, None]

    def domain(self) -> Box:
        y = self._input("y")
        cure = (
            "It makes the likelihood unbounded. Pass scale=, or a Box with a positive lower bound."
        )
        require("y", y, (y != 0) | (self._input("scale") > 0), "not be exactly zero", cure)
        return super().domain()
