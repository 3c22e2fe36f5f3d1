"""An objective, its arguments and its domain, bound once and checked."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._domains import Domain, as_domain
from .._functionals import (
    MOST_COSTLY_HINTS,
    Atoms,
    Binding,
    Derivatives,
    Expectation,
    Lagrangian,
    Layout,
    ObjectiveError,
    Weights,
    WorstCase,
    at_params,
    bind,
    functional_of,
    opened,
    read_parameters,
)
from .._functionals.draws import MOST_DRAWS, first_draws, sample_size
from .._functionals.own_points import own_points
from .._functionals.row_layout import SMALLEST_SUBSAMPLE, SUBSAMPLED_FROM, arranged, is_shuffled
from .._functionals.row_mean import RowMean
from .._functionals.summary import summarise, without_repeats
from .._functionals.worst_case import gradients_by_case, least_values, mixed
from .._inputs import as_key, coordinate_names, is_traced, on_device, real_dtype, require_one_order
from .._inputs.working_precision import working_precision
from .._measure import Measure, in_order, unchecked
from .._numerics.device import beside
from .._numerics.kernels import Compiled
from .._numerics.memory import require_room_for_atoms, require_room_for_points
from .._numerics.precision import eps
from .._numerics.sequences import Seed, seed_of
from .._numerics.settings import solver_settings
from .._numerics.sizes import size_class
from .._numerics.switch import eager_unless_traced, is_eager, native, xp
from .checks import check_reads_weights, check_soundness, first_singular_point, nowhere_finite
from .constraints import Constraint, Moment, blaming, read_constraints
from .hints import (
    MOST_HINTS,
    collect_hints,
    distinct_hints,
    joined_hints,
    needed_atoms,
    own_hints,
    thinned,
)
from .reserve import MOST_IN_RESERVE, Reserve, affordable, jumps_at, not_covered
from .rows import Constraints, Rows
from .start import Trial, best_trial, is_constant, positive_size, trials, trials_holding
from .surrogate import Prices, Surrogate

_REFERENCE_POINTS = 32
"""For the size of h, which is a median and needs no precision; and for NaN on the boundary."""
_STATIC = (
    "dtype",
    "_is_smoothed",
    "_many_rows",
    "_confirms",
    "_may_jump",
    "_takes_maximum",
    "_takes_logs",
    "_is_mixture",
    "_names",
)
_OFF_THE_DOMAIN = 1e-6
"""Of its size. A given atom within this of the domain was meant to be on it."""


@jax.tree_util.register_pytree_node_class
class Problem:
    """What a solver's `init` and `step` work on. Constructing one checks the objective.

    The arguments are those of `minimize`. `max_atoms` bounds the size of the default start. A
    problem keeps its `objective`, `args` and `domain` as they are when it is constructed.
    """

    def __init__(
        self,
        objective: Callable[..., Any] | Expectation | WorstCase,
        domain: Any,
        *,
        args: tuple[Any, ...] = (),
        params: PyTree = None,
        tol: float | None = None,
        key: PRNGKeyArray | None = None,
        constraints: Sequence[Moment | Constraint] = (),
        max_samples: int | None = None,
        max_atoms: int | None = None,
        dtype: DTypeLike | None = None,
        _may_be_constant: bool = False,
    ):
        if not (tol is None or is_traced(tol) or _is_tolerance(tol)):
            raise ValueError(f"tol must be a finite number ≥ 0, or None, but it is {tol!r}.")
        require_room_for_atoms(max_atoms or 0)
        budget = MOST_DRAWS if max_samples is None else sample_size("max_samples", max_samples)
        self._max_samples, self._memo = np.int32(budget), {}
        with (
            working_precision(dtype),
            beside((objective, domain, args)),
            eager_unless_traced((objective, domain, args, params, tol, key, constraints)),
            solver_settings(),
        ):
            self.dtype = real_dtype()
            self._tol = native(1.0 * (np.nan if tol is None else tol))
            domain, seed = as_domain(domain), seed_of(as_key(key))
            require_room_for_points(domain.dim)
            self._names = coordinate_names(domain.dim, domain, objective)
            require_one_order(
                "args",
                args,
                {"the domain": self._names, "the data": getattr(objective, "_columns", ())},
            )
            self._params = None if params is None else read_parameters(params)
            binding = bind(objective, args, domain.dim, seed, domain, self._params)
            if not _may_be_constant:  # As it is when a density's penalty is all that matters.
                check_reads_weights(binding)
            self._read(binding, domain.dim)
            if self._has_regret and params is not None:
                raise ValueError(
                    "A regret's least values would change with params. Pass them through args."
                )
            domain = domain._frozen()
            self._shorten_rows(binding, domain, seed)
            derived = self._derive_hints(binding, domain)
            found, others = read_constraints(constraints, domain, self._names)
            self._choose_start(binding, others, domain, seed, max_atoms)
            self._constraints = found.with_ranges(self.domain) if found else Constraints.none()
            self._may_jump = binding.may_jump or self._constraints.may_jump
            self._reserve = self._hints_in_reserve(binding, derived)
            self._takes_maximum = binding.takes_maximum and self._over is None

    def _read(self, binding: Binding, dim: int) -> None:
        objective, self._args, self.args = binding.objective, binding.args, opened(binding.args)
        self._functional: Any = binding.functional
        self._is_smoothed = binding.is_smoothed
        self._takes_logs, self._is_mixture = binding.takes_logs, binding.is_mixture
        own = own_hints(binding, dim)
        self.objective, self._hints = objective, collect_hints(binding, own, dim)
        self._over = objective.over._frozen() if isinstance(objective, WorstCase) else None
        self._cases = None if self._over is None else native(self._functional.rows)
        self._row_hints: Any = None
        self._many_rows, self._confirms = 0, True
        arrangeable = isinstance(self._functional, RowMean) and is_eager() and not self._is_smoothed
        arrangeable = arrangeable and self._over is None and not self._functional.costs.runs_solver
        if arrangeable and (layout := arranged(self._functional.rows, own)):
            self._functional = dataclasses.replace(
                self._functional, rows=layout.rows, used=layout.used
            )
            self._row_hints = layout.hints
            self._many_rows = int(layout.used * is_shuffled(layout.used))

    def _shorten_rows(self, binding: Binding, domain: Domain, seed: Seed) -> None:
        """Merge many rows that repeat, or else summarise them."""
        self._summary: Any = None
        if getattr(self._functional, "used", None) is None:
            return
        if merged := without_repeats(self._functional):
            self._hints = distinct_hints(
                self._hints if self._row_hints is None else self._row_hints
            )
            self._functional, self._many_rows, self._row_hints = merged, 0, None
        elif self._many_rows and not binding.may_jump:
            self._summary = self._summarised(domain, seed)
        if self._many_rows < SUBSAMPLED_FROM and self._summary is None:
            self._many_rows, self._row_hints = 0, None

    def _derive_hints(self, binding: Binding, domain: Domain) -> Float[Array, "m d"] | None:
        """For a likelihood that gives none, each row's own best point."""
        if not self._lacks_hints(binding.objective):
            return None
        if (derived := own_points(self._functional, domain)) is not None:
            # A jump lies exactly at an observation, which a descent only comes near.
            self._hints = joined_hints(thinned(derived), self._hints if binding.may_jump else None)
        return derived

    def _lacks_hints(self, objective: Any) -> bool:
        return self._takes_logs and self._over is None and not hasattr(objective, "hints")

    def _renewed_hints(self, surrogate: Surrogate) -> Callable[[], Any] | None:
        """The rows' own points move with the parameters."""
        if surrogate.params is None or not self._lacks_hints(self.objective) or self._is_sampled:
            return None

        def renewed() -> Any:
            derived = own_points(self._exact(surrogate).functional, self.domain)
            most = MOST_COSTLY_HINTS if self._is_costly else MOST_HINTS
            return self._hints if derived is None else thinned(derived, most)

        return renewed

    def _hints_in_reserve(self, binding: Binding, derived: Any) -> Reserve:
        J, hints, dim = self._functional, self._hints, self.domain.dim
        if self._summary_covers_rows:
            return Reserve(native(self._summary.layout.hints)[: self._summary.layout.used])
        most = MOST_COSTLY_HINTS if self._many_rows else MOST_HINTS
        if hints is None or len(hints) < most or self._is_sampled:
            return Reserve()
        h = Derivatives(J).influence(self._start.atoms, self._start.weights)[1]
        jumps = jumps_at(h, self.domain, hints)
        by_row = derived if self._row_hints is None else self._row_hints
        if self._many_rows and by_row is not None and J.terms.log and J.entries == 1 and not jumps:
            tried = self.domain._retract(hints[:most])
            sharp = not_covered(J, self.domain, by_row, tried)
            # Where the objective has a hint for each row, a search takes only the sharpest.
            return affordable(h, sharp if derived is not None else xp.vstack([tried, sharp]), False)
        everything = collect_hints(binding, own_hints(binding, dim), dim, MOST_IN_RESERVE)
        found = [points for points in (everything, derived) if points is not None]
        return affordable(h, xp.concatenate(found), jumps) if found else Reserve()

    def _summarised(self, domain: Domain, seed: Seed) -> Any:
        # What is smooth at the first parameters may be sharp at the last.
        hints = self._row_hints if self._params is None and self._functional.terms.log else None
        if hints is None and self._many_rows < SUBSAMPLED_FROM:
            return None  # Without hints it could not vouch for every row.
        even = domain._spread(seed, size_class(1))
        probes = even if self._hints is None else xp.vstack([self._hints, even])[: len(even)]
        return summarise(self._functional, hints, domain._retract(probes))

    def _on_summary(self) -> "Problem":
        functional, hints = self._summary.of(self._functional), self._summary.layout.hints
        return self._replaced(_functional=functional, _row_hints=hints, _summary=None)

    def _choose_start(
        self,
        binding: Binding,
        others: dict[str, Binding],
        domain: Domain,
        seed: Seed,
        max_atoms: int | None,
    ) -> None:
        """Also fixes the points at which the size of h is measured, and its size at the start."""
        summary = self._summary and self._summary.of(self._functional)
        derivatives = Derivatives(self._functional, summary)
        if is_eager():
            checked = Derivatives(summary) if self._summary_covers_rows else derivatives
            derivatives, domain, trial = _checked(
                binding, checked, domain, self._hints, seed, max_atoms
            )
        else:  # Nothing can be checked or resized.
            capacity = max_atoms or size_class(1)
            trial, _, _ = best_trial(derivatives, domain, self._hints, seed, capacity)
        if others:
            domain, trial = self._start_for_all(others, domain, trial, seed, max_atoms)
        self.domain = domain
        self._start = unchecked(trial.points[: trial.size], native(trial.weights[: trial.size]))
        self._reference = domain._retract(domain._spread(seed, _REFERENCE_POINTS))
        self._typical = positive_size(derivatives.gradient(trial.points, trial.weights).h)
        # `_typical` may be rounding alone, if each of the start's atoms has the weight it wants.
        h, value = self._everywhere_at_start(derivatives)
        self._size_at_start = xp.maximum(self._typical, positive_size(h))
        self._starts_flat, self._value_at_start = is_constant(h, value), value

    def _everywhere_at_start(self, derivatives: Derivatives) -> tuple[Any, Any]:
        """h at the reference points, and J."""
        start = self._start
        at, h = derivatives.head(SMALLEST_SUBSAMPLE).influence(start.atoms, start.weights)
        return h.with_slope(self._reference)[0], at.value

    def _size_of_start(self, surrogate: Surrogate) -> Any:
        """Of h at the default start, with any parameters as they now are."""
        if surrogate.params is None:
            return self._size_at_start
        size = positive_size(self._everywhere_at_start(self._exact(surrogate))[0])
        return xp.where(size > 0, size, self._size_at_start)

    def _start_for_all(
        self,
        others: dict[str, Binding],
        domain: Domain,
        trial: Trial,
        seed: Seed,
        max_atoms: int | None,
    ) -> tuple[Domain, Trial]:
        """Check each `Constraint` as an objective, take its hints, and find a finite start."""
        for name, other in others.items():
            hints = collect_hints(other, own_hints(other, domain.dim), domain.dim)
            self._hints = joined_hints(self._hints, hints)
            try:
                check_reads_weights(other)
                if is_eager():
                    own = Derivatives(other.functional)
                    domain = _checked(other, own, domain, hints, seed, max_atoms)[1]
            except ObjectiveError as error:
                raise blaming(name, error) from error
        parts = self._functional, *(other.functional for other in others.values())
        total = Derivatives(Lagrangian(parts, xp.ones(len(parts))))
        if not is_eager():
            return domain, best_trial(total, domain, self._hints, seed, len(trial.points))[0]
        return domain, [trial, *trials(total, domain, self._hints, seed, max_atoms)][-1]

    def tree_flatten(self) -> tuple[Any, Any]:
        fixed = {name: getattr(self, name) for name in _STATIC}
        rest = {name: x for name, x in vars(self).items() if name not in (*fixed, "_memo")}
        return (rest,), tuple(fixed.items())

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "Problem":
        problem = object.__new__(cls)
        vars(problem).update(children[0], **dict(fixed), _memo={})
        return problem

    def _replaced(self, **changes: Any) -> "Problem":
        problem = object.__new__(Problem)
        vars(problem).update(vars(self), **changes)
        return problem

    def _compiled(self, owner: Any, function: Callable[..., Any]) -> Compiled:
        """A solver's function as a kernel. Each problem traces it afresh, so it is never stale."""
        return self._memo.setdefault(id(owner), (owner, Compiled(function)))[1]

    @property
    def _is_sampled(self) -> bool:
        return isinstance(self.objective, Expectation)

    @property
    def _is_costly(self) -> bool:
        """Whether each value of h is a pass over many rows or draws."""
        return self._is_sampled or self._many_rows > 0

    @property
    def _summary_covers_rows(self) -> bool:
        """Whether each row's term is known to be smooth between the summary's rows."""
        return self._summary is not None and self._summary.layout.hints is not None

    @property
    def _has_prices(self) -> bool:
        """Whether a step must find multipliers or an adversary, as well as a measure."""
        return len(self._constraints) > 0 or self._over is not None

    @property
    def _has_regret(self) -> bool:
        return self._over is not None and self.objective.regret

    @property
    def _layout(self) -> Layout | None:
        return self._params and self._params.layout

    def _in_case(self, case: Any, tol: Any) -> "Problem":
        """The ordinary problem that one case of a `WorstCase` poses."""
        return self._replaced(_over=None, _cases=case[None], _tol=tol)

    def _first_surrogate(self, seed: Seed, draws: Any) -> Surrogate:
        count, m = 1 if self._cases is None else len(self._cases), len(self._constraints)
        return Surrogate(
            smoothing=np.float64(1),
            sample=first_draws(seed, draws) if self._is_sampled else None,
            cases=self._cases,
            prices=Prices(xp.full(count, 1 / count), xp.zeros(m), xp.full(m, np.inf)),
            margins=xp.zeros(m),
            params=self._params and native(self._params.flat),
        )

    def _selected(self, functional: Any, surrogate: Surrogate) -> Derivatives:
        functional = at_params(functional, surrogate.params)
        if surrogate.sample is not None:
            functional = dataclasses.replace(functional, sample=surrogate.sample)
        if surrogate.cases is not None:
            functional = mixed(functional, surrogate.cases, surrogate.prices.of_cases)
        return Derivatives(functional)

    def _exact(self, surrogate: Surrogate) -> Derivatives:
        """Of J itself, or of its mean over the surrogate's sample or cases."""
        summary = self._summary and self._on_summary()._exact(surrogate).functional
        return Derivatives(self._selected(self._functional, surrogate).functional, summary)

    def _smooth(self, surrogate: Surrogate) -> Derivatives:
        """The same, of `smoothed(τ)` if J offers that."""
        if not self._is_smoothed:
            return self._exact(surrogate)
        tau = surrogate.smoothing
        if is_traced(tau) or self._memo.get("tau") != tau:
            smooth = functional_of(
                self.objective.smoothed(on_device(tau)), self._args, self.domain.dim, self.domain
            )
            if is_traced(smooth):
                return self._selected(smooth, surrogate)
            self._memo.update(tau=tau, smooth=smooth)
        return self._selected(self._memo["smooth"], surrogate)

    def _smooth_constraints(self, surrogate: Surrogate) -> Constraints:
        tau, constraints = surrogate.smoothing, self._constraints
        if not constraints.is_smoothed:
            return constraints
        if is_traced(tau) or self._memo.get("tau of rows") != tau:
            smooth = constraints.smoothed(on_device(tau), self.domain.dim)
            if is_traced(smooth):
                return smooth
            self._memo.update({"tau of rows": tau, "rows": smooth})
        return self._memo["rows"]

    def _derivatives(self, surrogate: Surrogate) -> Derivatives:
        """Of the Lagrangian, whose h is searched. Without constraints, that is the smooth J."""
        smooth, prices = self._smooth(surrogate), surrogate.prices
        if not self._constraints:
            return smooth
        constraints, share = self._smooth_constraints(surrogate), 1.0 * ~prices.restoring
        whole, summary = (
            part and constraints.lagrangian(part.functional, share, prices.multipliers)
            for part in (smooth, smooth.summary)
        )
        return Derivatives(whole, summary)  # pyright: ignore[reportArgumentType]

    def _rows(self, surrogate: Surrogate, atoms: Atoms, weights: Weights) -> Rows:
        """The smooth J in each case, and then the constraints."""
        smooth = self._smooth(surrogate)
        if surrogate.cases is None:
            at = smooth.gradient(atoms, weights)
        else:
            at = gradients_by_case(smooth.functional, surrogate.cases, atoms, weights)
            at = at._replace(value=at.value - least_values(surrogate.least, surrogate.cases)[0])
        rows = Rows.joined([Rows.of(at), *self._smooth_constraints(surrogate).rows(atoms, weights)])
        margins = xp.append(xp.zeros(len(surrogate.prices.shares)), surrogate.margins)
        return rows._replace(values=rows.values + margins, offsets=rows.offsets + margins)

    def _admit(self, name: str, measure: Any) -> Measure:
        """The measure with its atoms exactly on the domain. More than rounding off is an error."""
        measure = in_order(name, measure, self._names, "the domain")
        atoms, weights = native((measure.atoms, measure.weights))
        if atoms.shape[1] != self.domain.dim:
            raise ValueError(
                f"The atoms of {name} have {atoms.shape[1]} coordinates, but the domain has "
                f"{self.domain.dim}. Give atoms the shape (n, {self.domain.dim})."
            )
        nearest = self.domain._retract(atoms)
        slack = _OFF_THE_DOMAIN * self.domain._unit + 8 * eps() * abs(atoms)
        outside = (abs(nearest - atoms) > slack).any(axis=1)
        if not is_traced(outside) and outside.any():
            raise ValueError(
                f"{name}.atoms[{outside.argmax()}] is {atoms[outside.argmax()].tolist()}, outside "
                "the domain. Widen the domain, or move the atoms onto it with domain.project."
            )
        return unchecked(nearest, weights)


def _is_tolerance(tol: Any) -> bool:
    is_number = isinstance(tol, numbers.Real) or (eqx.is_array(tol) and tol.ndim == 0)
    return is_number and 0 <= float(tol) < np.inf


def _checked(
    binding: Binding,
    whole: Derivatives,
    domain: Domain,
    hints: Any,
    seed: Seed,
    max_atoms: int | None,
) -> tuple[Derivatives, Domain, Trial]:
    """Raises `ObjectiveError`, or returns what the checks passed on, and the start."""
    derivatives = whole.head(SMALLEST_SUBSAMPLE)
    found = trials_holding(needed_atoms(binding), whole, domain, seed, max_atoms) or trials(
        derivatives, domain, hints, seed, max_atoms
    )
    if found and not np.isfinite(whole.gradient(found[-1].points, found[-1].weights).value):
        # The subsample has missed a row that matters.
        derivatives, found = whole, trials(whole, domain, hints, seed, max_atoms) or found

    def singular_point(slopes: bool) -> np.ndarray | None:
        if not found:
            raise nowhere_finite(binding, max_atoms)
        edges = domain._outward(domain._spread(seed, _REFERENCE_POINTS))
        return first_singular_point(derivatives, found[0], edges, slopes)

    if singular_point(slopes=True) is not None:
        # Typically 0 · log 0 on a face. The limit is what the user means.
        domain = domain._inset()
        found = trials(derivatives, domain, hints, seed, max_atoms)
        if (point := singular_point(slopes=False)) is not None:
            raise ObjectiveError(
                f"The objective is NaN when an atom lies at {point.tolist()}. Shrink the domain to "
                "where it is defined, or guard the formula with jnp.where."
            )
    check_soundness(derivatives, domain, found[0])
    return derivatives, domain, found[-1]
