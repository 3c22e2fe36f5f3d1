"""What a design is meant to estimate: the columns of K in Kᵀθ."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._domains import DomainLike, as_domain, quadrature
from ..._inputs import UserArray, names_of, on_device, reals, require, rows_of_points
from ..._measure import Measure, annotated
from ..._numerics.precision import NULL_EIGENVALUE, PRINTED_PRECISION
from ._models import LinearModel, Model, stacked
from ._sensitivity import jacobian

Target = Array | Measure | tuple[int, ...] | Callable[[Array], Any] | None
"""A criterion's checked argument: K, a region, indices, or the function of θ to estimate."""

_NEEDS = {
    "D": None,
    "A": None,
    "E": None,
    "c": ("c", "the vector c of cᵀθ, or a function of the parameters"),
    "L": ("L", "the matrix of trace(L M⁻¹)"),
    "I": ("region", "the domain, points or Measure over which predictions matter"),
    "Ds": ("subset", "the indices of the parameters of interest"),
}
"""The name and the description of the argument that each criterion needs, if any."""


def read_criterion(criterion: str, model: Model, **given: UserArray) -> tuple[str, Target]:
    """The criterion's own spelling, and its checked argument."""
    spellings = {name.lower(): name for name in _NEEDS}
    name = spellings.get(str(criterion).replace("_", "").lower())
    if name is None:
        raise ValueError(f"criterion must be one of {', '.join(_NEEDS)}, not {criterion!r}.")
    needed, meaning = _NEEDS[name] or (None, "")
    for argument, value in given.items():
        if value is not None and argument != needed:
            raise ValueError(
                f"Criterion {name} does not use {argument}. Change criterion, or drop it."
            )
    if needed is None:
        return name, None
    value = given[needed]
    if value is None:
        raise ValueError(f"Criterion {name} needs {needed}=, {meaning}.")
    if name == "c" and callable(value):
        if isinstance(model, LinearModel):
            raise ValueError("A linear model has no parameter values, so c must be a vector.")
        return name, value
    return name, {"c": _vector, "L": _root, "I": _region, "Ds": _indices}[name](value)


def _vector(c: UserArray) -> Array:
    c = reals("c", c).reshape(-1, 1)
    require(
        "the length of c", abs(c).max(), abs(c).max() > 0, "be positive", "Say what to estimate."
    )
    return on_device(c)


def _root(L: UserArray) -> Array:
    L = reals("L", L)
    if L.ndim != 2 or L.shape[0] != L.shape[1]:
        raise ValueError(
            f"L must be a square matrix, but its shape is {L.shape}. For Kᵀθ pass K Kᵀ."
        )
    scales = np.sqrt(np.where(np.diag(L) > 0, np.diag(L), 1))
    scaled = L / scales / scales[:, None]
    require(
        "L", L, np.abs(scaled - scaled.T) < PRINTED_PRECISION, "be symmetric", "For Kᵀθ pass K Kᵀ."
    )
    sizes, directions = np.linalg.eigh(scaled)
    if sizes[0] < -PRINTED_PRECISION or sizes[-1] <= 0:
        raise ValueError("L must be positive semidefinite, and not zero. For Kᵀθ pass K Kᵀ.")
    kept = sizes > NULL_EIGENVALUE * sizes[-1]
    return on_device(scales[:, None] * directions[:, kept] * np.sqrt(sizes[kept]))


def _region(region: DomainLike | Measure | UserArray) -> Measure:
    if isinstance(region, Measure):
        return region
    if hasattr(region, "project"):
        return annotated(Measure(*quadrature(as_domain(region))), names_of(region))
    return Measure(region, np.ones(len(rows_of_points("region", region))))


def _indices(subset: UserArray) -> tuple[int, ...]:
    indices = np.atleast_1d(subset)
    if indices.ndim > 1 or indices.dtype.kind not in "iu" or len(set(indices)) != len(indices):
        raise ValueError(
            f"subset must list distinct parameter indices, such as [1, 2], not {subset}."
        )
    return tuple(indices.tolist())


def targets(name: str, argument: Target, model: Model, theta: Array, p: int) -> Float[Array, "p s"]:
    """K, at one value of the parameters."""
    if argument is None:
        return jnp.eye(p)
    if name == "Ds":
        assert isinstance(argument, tuple)
        if not all(-p <= index < p for index in argument):
            raise ValueError(f"subset is {argument}, but the {p} parameters are numbered from 0.")
        return jnp.eye(p)[:, np.array(argument)]
    if isinstance(argument, Measure):
        rows = stacked(model.sensitivity, argument.atoms, argument.weights, theta)
        return jnp.linalg.qr(rows, mode="r").T
    K = jacobian(argument, theta).reshape(-1, p).T if callable(argument) else argument
    assert not isinstance(K, tuple)
    if len(K) != p:
        raise ValueError(
            f"{name} has {len(K)} rows, but the model has {p} parameters. Give it {p}."
        )
    return K
