"""A design problem as a `Composite`, in a basis in which the information matrix is near I."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Float, Scalar

from ..._domains import Domain, cover, listed
from ..._functionals import Composite, ObjectiveError, OuterProduct
from ..._inputs import USE_FLOAT64
from ..._numerics.precision import eps, is_double
from ..._numerics.switch import xp
from ._criteria import criterion_value
from ._models import LinearModel, Model

_EVEN_RUNS = 1024
"""This many even candidates show whether the model is identified, and fix the basis."""
_EDGE_RUNS = 128
"""This many candidates lie on the boundary itself, which even points miss."""
_MOST_LISTED_RUNS = 2**16
"""A finite domain is thinned to at most this many candidates, to bound the cost."""
_NEAREST_TO_EDGE = 1e-8
"""Candidates approach the boundary to within this share of the domain's size."""
_FIRST_SMOOTHING = 0.01
"""A criterion's smoothing at τ = 1, in the whitened basis, where M is near I."""


class Scenario(NamedTuple):
    """One value of the parameters, and all that is fixed given it."""

    theta: Float[Array, " k"]
    weight: Scalar
    """Its prior probability, times the number of scenarios."""
    basis: Float[Array, "p p"]
    known: Bool[Array, " p"]
    """Which columns of the basis some run informs about."""
    targets: Float[Array, "p s"]
    previous: Float[Array, "p p"]
    """The share of M from the runs already made."""
    new_share: Scalar


class _Whitened(eqx.Module):
    model: Model

    def __call__(self, x: Float[Array, " d"], scenario: Scenario) -> Float[Array, "p r"]:
        return scenario.basis.T @ self.model(x, scenario.theta)


class _Criterion(eqx.Module):
    name: str = eqx.field(static=True)
    offset: Scalar
    tau: Scalar | None

    def __call__(self, information: Float[Array, "p p"], scenario: Scenario) -> Scalar:
        M = scenario.previous + scenario.new_share * information
        value = criterion_value(self.name, M, scenario.targets, self.tau)
        return scenario.weight * value + self.offset


class SmoothableDesign(Composite):
    """Its loss has the criterion's `name`, and a smoothing `tau` that may be None."""

    takes_vectors: ClassVar[bool] = True

    def smoothed(self, tau: Scalar) -> Self:
        if self.loss.name in ("D", "A"):  # pyright: ignore[reportFunctionMemberAccess]
            return self
        return eqx.tree_at(
            lambda d: d.loss.tau, self, _FIRST_SMOOTHING * tau, is_leaf=lambda x: x is None
        )


class PreparedDesign(SmoothableDesign):
    informative: Float[Array, "m d"] | None

    def __init__(self, model: Model, name: str, scenarios: Scenario, offset: Scalar):
        self.feature, self.loss = OuterProduct(_Whitened(model)), _Criterion(name, offset, None)
        self.data, self.log, self.informative = scenarios, False, None

    def hints(self) -> Float[Array, "m d"] | None:
        return self.informative


def candidate_runs(domain: Domain) -> Float[Array, "m d"]:
    """Even points, and points at every scale of distance from the boundary, where decays live."""
    even, edges = cover(domain, _EVEN_RUNS)
    near_edges = edges[::-1] + np.geomspace(_NEAREST_TO_EDGE, 1, len(even))[:, None] * (
        even - edges[::-1]
    )
    if (every := listed(domain)) is not None:
        return xp.concatenate([even, every[:: 1 + len(every) // _MOST_LISTED_RUNS]])
    return xp.concatenate([even, xp.asarray(domain.project(near_edges)), edges[:_EDGE_RUNS]])


def spanning_runs(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The few points that, chosen greedily, inform about the most. `rows` are whitened."""
    pivots = scipy.linalg.qr(rows.T, mode="r", pivoting=True)[-1][: rows.shape[1]]
    return points[np.asarray(pivots) // (len(rows) // len(points))]


def require_identified(name: str, model: Model, scenarios: Scenario) -> None:
    """Raise unless some design on the domain estimates what the criterion asks for."""
    for theta, basis, known, K in zip(
        scenarios.theta, scenarios.basis, scenarios.known, scenarios.targets, strict=True
    ):
        where = "" if isinstance(model, LinearModel) else f" at θ = {theta.tolist()}"
        if not (np.isfinite(K).all() and K.any()):
            raise ObjectiveError(
                f"The model or its target is zero or not finite{where}. Check its formula."
            )
        tolerance = 4 * eps() ** 0.5 * np.linalg.norm(K, axis=0)
        if known.all() or (name not in "DAE" and (np.abs(K[~known]) <= tolerance).all()):
            continue
        null = np.abs(basis[:, ~known]) / np.linalg.norm(basis, axis=1, keepdims=True)
        involved = np.flatnonzero(null.max(axis=1) > 1e-6 * null.max()).tolist()
        raise ObjectiveError(
            f"The model cannot be identified on this domain{where}: M has rank "
            f"at most {known.sum()} of {len(known)}, because of the parameters at {involved}. "
            "Drop a redundant term, or widen the domain."
            + f" Or float32 is the cause. {USE_FLOAT64}"
            * (not is_double())
        )
