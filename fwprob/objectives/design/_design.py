"""Optimal experimental design."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._domains import Domain, as_domain, cover, outline
from ..._functionals import Composite, ObjectiveError, WorstCase
from ..._inputs import (
    Names,
    column_names,
    count,
    is_traced,
    names_of,
    on_device,
    positive_number,
    reals,
    require_dim,
    require_function,
    require_same_index,
    rows_of_points,
)
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure, Origin, in_order, trimmed, without_padding
from ..._numerics.failures import at_points
from ..._numerics.kernels import Compiled
from ..._numerics.precision import eps
from ..._numerics.settings import tracing_settings
from ..._numerics.switch import constant, native, xp
from ..._problem import Moment
from ._criteria import MAY_BE_SINGULAR, whitening_basis
from ._estimable import nearest_estimable, slightly_moved, without_traces
from ._minimax import AtCase, DesignAtCase
from ._models import VARIANCES, LinearModel, Model, NonlinearModel, stacked
from ._prepared import PreparedDesign, Scenario, candidate_runs, require_identified, spanning_runs
from ._rounding import round_weights
from ._sensitivity import require_sound_adjoint
from ._targets import read_criterion, targets
from .exact import exact_design

_CHECKED_CASES = 8
"""A minimax design must be identified at so many even values of θ, and as many extreme ones."""
_BASIS_RUNS = 16
"""Even runs that, with the most informative ones, fix a minimax design's basis at every θ."""


@methods_in_float64
class OptimalDesign(eqx.Module):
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

    model: Model
    thetas: Float[Array, "scenarios k"]
    prior: Float[Array, " scenarios"]
    criterion: str = eqx.field(static=True)
    target: Any
    previous_runs: Float[Array, "m d"] | None
    new_runs: Scalar
    over: Domain | None
    """The domain of θ, for a minimax design. `thetas` are then a few points of it."""
    standardize: bool = eqx.field(static=True)
    _names: Names = eqx.field(static=True, repr=False)
    """Of the factors, if the previous runs or the region have them."""

    def __init__(
        self,
        regressors: Callable[[Array], Any],
        criterion: str = "D",
        *,
        c: Any = None,
        L: Any = None,
        region: Any = None,
        subset: Any = None,
        previous_runs: Any = None,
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
        self._names = column_names(previous_runs) or names_of(self.target)
        if isinstance(self.target, Measure):
            self.target = in_order("region", self.target, self._names, "previous_runs")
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
        parameters: Any,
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
        over = as_domain(parameters) if hasattr(parameters, "project") else None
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

    def _rows_at(self, points: Array, shares: Any, theta: Array) -> tuple[Array, Array, Array]:
        """The rows of this design and of the previous runs, and the targets."""
        rows = stacked(self.model, points, shares, theta)
        old = rows[:0]
        if self.previous_runs is not None:
            require_dim(points, self.previous_runs.shape[1], "previous_runs")
            share = jnp.ones(len(self.previous_runs)) / self._total_runs
            old = stacked(self.model, self.previous_runs, share, theta)
        K = targets(self.criterion, self.target, self.model, theta, rows.shape[1])
        return jnp.where(jnp.isfinite(rows), rows, 0), old, K  # The solver's checks report NaN.

    def _rows(self, points: Array, shares: Any) -> tuple[Array, Array, Array]:
        """The same for each scenario."""
        with tracing_settings():
            return jax.vmap(lambda theta: self._rows_at(points, shares, theta))(self.thetas)

    @property
    def _total_runs(self) -> Any:
        return native(self.new_runs) + (
            0 if self.previous_runs is None else len(self.previous_runs)
        )

    def _in_basis_of(
        self, points: Array, shares: Any, around: Any = None
    ) -> tuple[PreparedDesign, Array]:
        """The objective in the basis that suits this design, and its rows in that."""
        at = Compiled(self._rows)
        rows, old, K = native(at_points(lambda x: at(x, shares), points, ObjectiveError))
        usual = None if around is None else native(at(around, np.ones(len(around)))[0])
        thetas, prior, new_runs = native((self.thetas, self.prior, self.new_runs))
        with tracing_settings():
            basis, known = whitening_basis(xp.concatenate([rows, old], axis=1), usual)
            previous = (old @ basis).mT @ (old @ basis)
            new_share = xp.full(len(prior), new_runs / self._total_runs)
            scenarios = Scenario(
                thetas, prior * len(prior), basis, known, basis.mT @ K, previous, new_share
            )
            offset = 2 * prior @ xp.linalg.slogdet(basis)[1] * (self.criterion == "D")
            whitened = rows @ basis
        scenarios, offset = jax.tree.map(on_device, (scenarios, offset))
        return PreparedDesign(self.model, self.criterion, scenarios, offset), whitened

    def __call__(self, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Scalar:
        return self._value(atoms, weights)

    def _value(
        self, atoms: Float[Array, "n d"], weights: Float[Array, " n"], around: Any = None
    ) -> Scalar:
        """Any points `around` the design show the scale on which its settings were chosen."""
        if self.over is not None:
            raise ValueError(
                "A minimax design's value takes a search over θ. Read it from "
                "fw.certify(model, design, domain).value."
            )
        atoms, weights = on_device(atoms), on_device(weights)
        fixed_atoms, fixed_weights = native(constant((atoms, weights)))
        shares = xp.where(fixed_weights > eps() ** 2, fixed_weights, 0)
        prepared = self._in_basis_of(fixed_atoms, shares)[0]
        known = native(prepared.data.known)
        value_of = Compiled(Composite.__call__)
        if self.criterion not in MAY_BE_SINGULAR or (not is_traced(known) and known.all()):
            return value_of(prepared, atoms, weights)
        by_all, by_main_runs = (
            value_of(self._allowing_moves(fixed_atoms, kept, around), atoms, weights)
            for kept in (shares, without_traces(shares))
        )
        return jnp.where(known.all() | (by_all <= by_main_runs), by_all, by_main_runs)

    def _allowing_moves(
        self, points: Float[Array, "n d"], shares: Float[Array, " n"], around: Any
    ) -> PreparedDesign:
        """With the targets that the design would estimate if its settings were exact."""
        prepared = self._in_basis_of(points, shares, around)[0]
        points = xp.where(shares[:, None] > 0, points, points[shares.argmax()])
        moved = slightly_moved(points, points if around is None else around)
        at, shares = Compiled(self._rows), xp.tile(shares, moved.shape[2])
        near, far = (native(at(points, shares)[0]) for points in moved)
        basis, known, K = native((prepared.data.basis, prepared.data.known, prepared.data.targets))
        with tracing_settings():
            shift = constant(nearest_estimable(K, known, (far - near) @ basis) - K)
        return eqx.tree_at(lambda d: d.data.targets, prepared, on_device(K + shift))

    def prepare(self, domain: Domain) -> PreparedDesign | WorstCase:
        """The same objective in a basis that suits the domain, if it is identified there."""
        points = candidate_runs(domain)
        prepared, rows = self._in_basis_of(points, np.full(len(points), 1 / len(points)))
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

    def _origin_on(self, domain: Any) -> Origin:
        if self.criterion not in MAY_BE_SINGULAR:
            return Origin()
        return Origin(outline=on_device(outline(as_domain(domain))))

    def _worst_case(self, runs: Any) -> WorstCase:
        share = on_device(native(self.new_runs) / self._total_runs)
        case = AtCase(
            self.model, self._rows_at, on_device(runs), share, self.criterion, self.standardize
        )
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
        return in_order(name, design, self._names, "the model")

    def _log_order(self, design: Measure) -> int | None:
        """For the logarithmic criteria, the size of the determinant."""
        if self.criterion == "D":
            return jax.eval_shape(self.model, design.atoms[0], self.thetas[0]).shape[0]
        return len(self.target) if self.criterion == "Ds" else None

    def efficiency(self, design: Measure, reference: Measure) -> Scalar:
        """The share of its runs that `reference` needs to do as well as `design`."""
        reference = self._ordered("reference", reference)
        design = in_order("design", design, self._names or names_of(reference), "the reference")
        around = _surroundings(design, reference)
        value, best = (self._value(mu.atoms, mu.weights, around) for mu in (design, reference))
        order = self._log_order(design)
        return best / value if order is None else jnp.exp((best - value) / order)

    def efficiency_bound(self, design: Measure, gap: Any) -> Scalar:
        """A lower bound on the efficiency, given the `gap` from `minimize` or `certify`."""
        design = self._ordered("design", design)
        order = self._log_order(design)
        if self.over is not None and (order or self.standardize):
            return jnp.exp(-gap / (1 if self.standardize else order))
        size = order or self._value(design.atoms, design.weights, _surroundings(design))
        if self.criterion in ("D", "A"):  # Sharper, but only for the gap of a smooth criterion.
            return jnp.nan_to_num(size / (size + gap))
        return jnp.exp(-gap / size) if order else jnp.nan_to_num(jnp.maximum(1 - gap / size, 0))

    def round(self, design: Measure, runs: int) -> tuple[np.ndarray, np.ndarray]:
        """An exact design by efficient rounding: settings (k, d), and the runs at each (k,)."""
        design = without_padding(self._ordered("design", design))
        prepared = self._in_basis_of(design.atoms, design.weights)[0]
        scored = Compiled(lambda shares: jax.lax.map(lambda w: prepared(design.atoms, w), shares))

        def values(counts: np.ndarray) -> np.ndarray:
            shares = counts / counts.sum(axis=1, keepdims=True)
            found = np.array(scored(shares))
            if self.criterion in MAY_BE_SINGULAR:  # The one basis is too strict for a singular M.
                for row in np.flatnonzero(~np.isfinite(found)):
                    found[row] = self._value(design.atoms, shares[row], _surroundings(design))
            return found

        counts, value = round_weights(np.asarray(design.weights), count("runs", runs), values)
        if not np.isfinite(value):
            raise ValueError(
                f"{runs} runs at this design's points cannot estimate the model. Add runs."
            )
        return np.asarray(design.atoms)[counts > 0], counts[counts > 0]

    def exact(
        self,
        domain: Any,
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


def _surroundings(*designs: Measure) -> Float[Array, "m d"]:
    """The designs' settings, and points of any domain that they were found on."""
    points = [(design.atoms, design._origin.outline) for design in designs]
    return xp.vstack(native(constant(jax.tree.leaves(points))))


class _AtParameters(eqx.Module):
    """The regressors of a nonlinear model: its linearisation at each value of the parameters."""

    model: NonlinearModel
    prior: tuple[Array, Array]
    over: Domain | None
    standardize: bool = eqx.field(static=True)

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, "scenarios p r"]:
        return jax.vmap(self.model, (None, 0))(x, self.prior[0])
