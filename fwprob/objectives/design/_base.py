"""What a design problem holds, and its criterion in the basis that suits a given design."""

import abc
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..._domains import Domain
from ..._functionals import ObjectiveError
from ..._inputs import Names, on_device, require_dim
from ..._measure import Measure
from ..._numerics.failures import at_points
from ..._numerics.kernels import Compiled
from ..._numerics.settings import tracing_settings
from ..._numerics.switch import XpArray, XpScalar, native, xp
from ._criteria import whitening_basis
from ._models import Model, stacked
from ._prepared import PreparedDesign, Scenario
from ._targets import Target, targets


class Design(eqx.Module):
    """A model, its criterion and any previous runs, as `OptimalDesign` reads them from a user."""

    takes_vectors: ClassVar[bool] = True
    model: Model
    thetas: Float[Array, "scenarios k"]
    prior: Float[Array, " scenarios"]
    criterion: str = eqx.field(static=True)
    target: Target
    previous_runs: Float[Array, "m d"] | None
    new_runs: Scalar
    over: Domain | None
    """The domain of θ, for a minimax design. `thetas` are then a few points of it."""
    standardize: bool = eqx.field(static=True)
    coordinate_labels: Names = eqx.field(static=True, repr=False)
    """Of the factors, if the previous runs or the region have them."""

    @abc.abstractmethod
    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        """The criterion of the design with these settings and shares."""


def rows_at(
    design: Design, points: Array, shares: XpArray, theta: Array
) -> tuple[Array, Array, Array]:
    """The rows of this design and of the previous runs, and the targets."""
    rows = stacked(design.model, points, shares, theta)
    old = rows[:0]
    if design.previous_runs is not None:
        require_dim(points, design.previous_runs.shape[1], "previous_runs")
        share = jnp.ones(len(design.previous_runs)) / total_runs(design)
        old = stacked(design.model, design.previous_runs, share, theta)
    K = targets(design.criterion, design.target, design.model, theta, rows.shape[1])
    return jnp.where(jnp.isfinite(rows), rows, 0), old, K  # The solver's checks report NaN.


def rows_by_scenario(design: Design, points: Array, shares: XpArray) -> tuple[Array, Array, Array]:
    """`rows_at` each scenario's θ."""
    with tracing_settings():
        return jax.vmap(lambda theta: rows_at(design, points, shares, theta))(design.thetas)


def total_runs(design: Design) -> XpScalar:
    previous = 0 if design.previous_runs is None else len(design.previous_runs)
    return native(design.new_runs) + previous


def in_basis_of(
    design: Design, points: XpArray, shares: XpArray, around: XpArray | None = None
) -> tuple[PreparedDesign, Array]:
    """The objective in the basis that suits this design, and its rows in that."""
    at = Compiled(partial(rows_by_scenario, design))
    rows, old, K = native(at_points(lambda x: at(x, shares), points, ObjectiveError))
    usual = None if around is None else native(at(around, np.ones(len(around)))[0])
    thetas, prior, new_runs = native((design.thetas, design.prior, design.new_runs))
    with tracing_settings():
        basis, known = whitening_basis(xp.concatenate([rows, old], axis=1), usual)
        previous = (old @ basis).mT @ (old @ basis)
        new_share = xp.full(len(prior), new_runs / total_runs(design))
        scenarios = Scenario(
            thetas, prior * len(prior), basis, known, basis.mT @ K, previous, new_share
        )
        offset = 2 * prior @ xp.linalg.slogdet(basis)[1] * (design.criterion == "D")
        whitened = rows @ basis
    scenarios, offset = jax.tree.map(on_device, (scenarios, offset))
    return PreparedDesign(design.model, design.criterion, scenarios, offset), whitened


def log_order(design: Design, measure: Measure) -> int | None:
    """For the logarithmic criteria, the size of the determinant."""
    if design.criterion == "D":
        return jax.eval_shape(design.model, measure.atoms[0], design.thetas[0]).shape[0]
    if design.criterion != "Ds":
        return None
    assert isinstance(design.target, tuple)
    return len(design.target)


def at_cases(design: Design, cases: XpArray) -> Design:
    """The Bayesian design with equal weight on these values of θ."""
    local = eqx.tree_at(lambda d: d.over, design, None)
    prior = on_device(cases), on_device(np.full(len(cases), 1 / len(cases)))
    local = eqx.tree_at(lambda d: (d.thetas, d.prior), local, prior)
    object.__setattr__(local, "standardize", False)
    return local
