"""Optimal experimental design."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._domains import Domain, DomainLike, as_domain, cover, outline
from ..._functionals import WorstCase
from ..._inputs import (
    UserArray,
    column_names,
    count,
    is_traced,
    names_of,
    on_device,
    positive_number,
    reals,
    require_function,
    require_same_index,
    rows_of_points,
)
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure, Origin, in_order, trimmed, without_padding
from ..._numerics.kernels import Compiled
from ..._numerics.switch import XpArray, native, xp
from ..._problem import Moment
from ._base import Design, in_basis_of, log_order, rows_at, total_runs
from ._criteria import MAY_BE_SINGULAR
from ._minimax import AtCase, DesignAtCase
from ._models import VARIANCES, LinearModel, NonlinearModel, stacked
from ._prepared import PreparedDesign, candidate_runs, require_identified, spanning_runs
from ._rounding import round_weights
from ._sensitivity import require_sound_adjoint
from ._targets import read_criterion
from ._value import design_value, surroundings
from .exact import exact_design

_CHECKED_CASES = 8
"""A minimax design must be identified at this many even values of θ, and as many extreme ones."""
_BASIS_RUNS = 16
"""This many even runs, with the most informative ones, fix a minimax design's basis at every θ."""


@methods_in_float64
class OptimalDesign(Design):
    """A criterion of the information matrix M = ∫ f fᵀ dμ of a linear model.

    For nonlinear and generalised linear models, see `OptimalDesign.nonlinear`.

    Args:
        regressors: `regressors(x)` is f, of shape (p,), for x of shape (d,). For several
            uncorrelated responses it has a column for each.
        criterion: `"D"` for −log det M, `"A"` for trace M⁻¹, `"E"` for the largest eigenvalue of
            M⁻¹, `"c"` for cᵀM⁻c, `"L"` for trace L M⁻, `"I"` for the mean variance of prediction,
            or `"Ds"` for the log determinant of a block of M⁻.
        c: for `"c"`, a vector. In a nonlinear model it may be the function of θ to estimate.
        L: for `"L"`, a positive semidefinite matrix.
        region: for `"I"`, the domain, points or `Measure` over which to average.
        subset: for `"Ds"`, the indices of the parameters of interest.
        previous_runs: the settings of runs already made, one row for each run.
        new_runs: how many runs are to be added to those. M is then the mean over all the runs.
    """

    prepares_on_a_part: ClassVar[bool] = True
    """`prepare` needs only the abridged domain."""

    def __init__(
        self,
        regressors: Callable[[Array], Any],
        criterion: str = "D",
        *,
        c: UserArray | Callable[[Array], Any] | None = None,
        L: UserArray | None = None,
        region: DomainLike | Measure | UserArray | None = None,
        subset: UserArray | None = None,
        previous_runs: UserArray | None = None,
        new_runs: int | None = None,
    ):
        require_function("regressors", regressors, "regressors(x)")
        self.model, self.thetas = LinearModel(regressors), on_device(np.zeros((1, 1)))
        self.prior = on_device(np.ones(1))
        self.over, self.standardize = None, False
        if isinstance(regressors, _AtParameters):
            self.over, self.standardize = regressors.over, regressors.standardize
            self.model, self.thetas, self.prior = regressors.model, *regressors.prior
        self.criterion, self.target = read_criterion(
            criterion, self.model, c=c, L=L, region=region, subset=subset
        )
        self.coordinate_labels = column_names(previous_runs) or names_of(self.target)
        if isinstance(self.target, Measure):
            self.target = in_order("region", self.target, self.coordinate_labels, "previous_runs")
        if (previous_runs is None) != (new_runs is None):
            raise ValueError(
                "Give previous_runs and new_runs together: each sets the other's share."
            )
        self.previous_runs = None
        if previous_runs is not None:
            self.previous_runs = on_device(rows_of_points("previous_runs", previous_runs))
        self.new_runs = on_device(positive_number("new_runs", 1 if new_runs is None else new_runs))

    @classmethod
    def nonlinear(
        cls,
        mean: Callable[[Array, Array], Any],
        parameters: DomainLike | Measure | UserArray,
        criterion: str = "D",
        *,
        family: str | Callable[[Array], Any] = "gaussian",
        standardize: bool = False,
        **options: Any,
    ) -> "OptimalDesign":
        """The design for a model given by its mean function, which autodiff linearises.

        Args:
            mean: `mean(x, theta)` is the mean response, or a vector of them.
            parameters: a guess of θ, of shape (p,). For a Bayesian design, which averages the
                criterion over a prior, a `Measure` on θ, or equally likely rows. For the minimax
                design, which minimises its worst value, a domain such as `Box`.
            criterion: as for `OptimalDesign`.
            family: `"gaussian"`, `"binomial"`, `"poisson"` or `"gamma"`, or a function from the
                mean responses to their variances or their covariance matrix.
            standardize: with a domain for θ, maximise the least efficiency instead. The
                solution's value is then minus its logarithm.
            **options: as for `OptimalDesign`.
        """
        require_function("mean", mean, "mean(x, theta)")
        require_same_index(only_if_reordered=True, parameters=parameters, c=options.get("c"))
        variance = family if callable(family) else VARIANCES.get(family)
        if variance is None:
            raise ValueError(
                f"family must be one of {', '.join(VARIANCES)}, or a function, not {family!r}."
            )
        over = as_domain(cast(DomainLike, parameters)) if hasattr(parameters, "project") else None
        if over is not None:
            cases = xp.concatenate(cover(over, _CHECKED_CASES))
            parameters = Measure(cases, np.ones(len(cases)))
        elif standardize:
            raise ValueError(
                "standardize needs a domain for the parameters, such as fw.Box(lower, upper) or "
                "fw.Points(guesses)."
            )
        elif not isinstance(parameters, Measure):
            rows = reals("parameters", parameters)
            rows = rows.reshape(1, -1) if rows.ndim < 2 else rows
            parameters = Measure(rows, np.ones(len(rows)))
        elif not is_traced(parameters):
            parameters = trimmed(parameters.atoms, parameters.weights)
        model = NonlinearModel(mean, variance)
        prior = parameters.atoms, parameters.weights
        return cls(_AtParameters(model, prior, over, bool(standardize)), criterion, **options)

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        return design_value(self, atoms, weights)

    def prepare(self, domain: Domain) -> PreparedDesign | WorstCase:
        """The same objective in a basis that suits the domain, if it is identified there."""
        points = candidate_runs(domain)
        prepared, rows = in_basis_of(self, points, np.full(len(points), 1 / len(points)))
        if is_traced(rows):
            return prepared if self.over is None else self._worst_case(points)
        if isinstance(self.model, NonlinearModel):
            require_sound_adjoint(self.model, np.asarray(points), np.asarray(self.thetas))
        require_identified(self.criterion, self.model, jax.device_get(prepared.data))
        if self.over is not None:
            best = np.vstack([spanning_runs(np.asarray(points), np.asarray(r)) for r in rows])
            return self._worst_case(np.vstack([best, points[:_BASIS_RUNS]]))
        runs = on_device(
            spanning_runs(np.asarray(points), np.asarray(rows[np.argmax(native(self.prior))]))
        )
        return eqx.tree_at(lambda d: d.informative, prepared, runs, is_leaf=lambda x: x is None)

    def origin_on(self, domain: DomainLike) -> Origin:
        if self.criterion not in MAY_BE_SINGULAR:
            return Origin()
        return Origin(outline=on_device(outline(as_domain(domain))))

    def _worst_case(self, runs: XpArray) -> WorstCase:
        share = on_device(native(self.new_runs) / total_runs(self))
        case = AtCase(
            self.model,
            Partial(rows_at, self),
            on_device(runs),
            share,
            self.criterion,
            self.standardize,
        )
        assert self.over is not None
        return WorstCase(DesignAtCase(case), self.over, regret=self.standardize)

    def information(self, design: Measure) -> Array:
        """M, of shape (p, p). For a Bayesian design, one for each value of the parameters."""
        if self.over is not None:
            raise ValueError("M depends on θ. Ask OptimalDesign.nonlinear(mean, theta) for it.")
        design = self._ordered("design", design)
        points, shares = design.atoms, design.weights
        if self.previous_runs is not None:
            points = jnp.concatenate([points, self.previous_runs])
            shares = jnp.append(self.new_runs * shares, jnp.ones(len(self.previous_runs)))
        rows = jax.vmap(lambda t: stacked(self.model, points, shares / shares.sum(), t))(
            self.thetas
        )
        matrices = jnp.matmul(rows.mT, rows, precision="highest")
        return matrices[0] if len(matrices) == 1 else matrices

    def _ordered(self, name: str, design: Measure) -> Measure:
        return in_order(name, design, self.coordinate_labels, "the model")

    def efficiency(self, design: Measure, reference: Measure) -> Scalar:
        """The share of its runs that `reference` needs to do as well as `design`."""
        reference = self._ordered("reference", reference)
        design = in_order(
            "design", design, self.coordinate_labels or names_of(reference), "the reference"
        )
        around = surroundings(design, reference)
        value, best = (
            design_value(self, mu.atoms, mu.weights, around) for mu in (design, reference)
        )
        order = log_order(self, design)
        return best / value if order is None else jnp.exp((best - value) / order)

    def efficiency_bound(self, design: Measure, gap: float | Scalar) -> Scalar:
        """A lower bound on the efficiency, given the `gap` from `minimize` or `certify`."""
        design = self._ordered("design", design)
        order = log_order(self, design)
        if self.over is not None and (scale := 1 if self.standardize else order):
            return jnp.exp(-gap / scale)
        size = order or design_value(self, design.atoms, design.weights, surroundings(design))
        if self.criterion in ("D", "A"):  # Sharper, but only for the gap of a smooth criterion.
            return jnp.nan_to_num(size / (size + gap))
        return jnp.exp(-gap / size) if order else jnp.nan_to_num(jnp.maximum(1 - gap / size, 0))

    def round(self, design: Measure, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """An exact design by efficient rounding: settings (k, d), and the runs at each (k,)."""
        design = without_padding(self._ordered("design", design))
        prepared = in_basis_of(self, design.atoms, design.weights)[0]
        scored = Compiled(lambda shares: jax.lax.map(lambda w: prepared(design.atoms, w), shares))

        def values(counts: np.ndarray) -> np.ndarray:
            shares = counts / counts.sum(axis=1, keepdims=True)
            found = np.array(scored(shares))
            if self.criterion in MAY_BE_SINGULAR:  # The one basis is too strict for a singular M.
                for row in np.flatnonzero(~np.isfinite(found)):
                    found[row] = design_value(self, design.atoms, shares[row], surroundings(design))
            return found

        counts, value = round_weights(np.asarray(design.weights), count("runs", runs), values)
        if not np.isfinite(value):
            raise ValueError(
                f"{runs} runs at this design's points cannot estimate the model. Add runs."
            )
        return np.asarray(design.atoms)[counts > 0], counts[counts > 0]

    def exact(
        self,
        domain: DomainLike,
        runs: int,
        *,
        repeats: bool = True,
        constraints: Sequence[Moment] = (),
        key: PRNGKeyArray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best design found of that many runs: settings (k, d), and the runs at each (k,).

        Args:
            domain: as for `minimize`.
            runs: how many. With `previous_runs` these are the new ones, in place of `new_runs`.
            repeats: whether a setting may be used for more than one of them.
            constraints: a list of `Moment`, which bound the mean over those runs.
            key: for the starts. Without one, the result repeats exactly.
        """
        return exact_design(self, domain, runs, bool(repeats), constraints, key)


class _AtParameters(eqx.Module):
    """The regressors of a nonlinear model: its linearisation at each value of the parameters."""

    model: NonlinearModel
    prior: tuple[Array, Array]
    over: Domain | None
    standardize: bool = eqx.field(static=True)

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, "scenarios p r"]:
        return jax.vmap(self.model, (None, 0))(x, self.prior[0])
