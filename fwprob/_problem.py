"""An objective, its arguments and its domain, bound once and checked."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ._binding import Binding, bind
from ._checks import check_reads_weights, check_soundness, first_singular_point, nowhere_finite
from ._compile import compiled, under_transformation
from ._constraints import Constraints, Moment, read_constraints
from ._derivatives import Derivatives, SummedDerivatives, differentiate
from ._domains import Domain, as_domain
from ._draws import MOST_DRAWS, Sample, first_draws, sample_size
from ._expectation import Expectation
from ._hints import collect_hints, own_hints
from ._inputs import as_key, is_traced, on_device
from ._measure import Measure, require_measure
from ._memory import require_room_for_atoms
from ._objective import ObjectiveError
from ._start import find_start, is_finite_at, layouts, measure_at, positive_size
from ._subsampling import Subsampling, subsampled

_REFERENCE_POINTS = 32


class Surrogate(NamedTuple):
    """Selects the smooth, deterministic, unconstrained objective that stands in for a problem."""

    smoothing: Scalar
    """The τ of `smoothed(τ)`, for objectives that offer it."""
    sample: Sample | None
    """For an `Expectation`."""
    multipliers: Float[Array, " m"]
    """Of the augmented Lagrangian, for rescaled constraints."""
    penalty: Scalar


class Problem(eqx.Module):
    """What a solver's `init` and `step` work on. Constructing one checks the objective.

    The arguments are those of `minimize`. `max_atoms` bounds the size of the default start.
    """

    objective: Any
    args: tuple[Any, ...]
    domain: Domain
    constraints: Constraints | None
    max_samples: Int[Array, ""]
    tol: Scalar
    """NaN for the default."""
    start: Measure
    hints: Float[Array, "h d"] | None
    subsampling: Subsampling | None
    reference: Float[Array, "r d"]
    """Fixed points, at which the size and the rounding error of h are measured."""
    typical: Scalar
    """The size of h's positive part at the default start."""
    fingerprint: bytes = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    """The length of the longest array that the objective reads."""
    closes_over_tracers: bool = eqx.field(static=True)

    def __init__(
        self,
        objective: Callable[..., Any] | Expectation,
        domain: Any,
        *,
        args: tuple[Any, ...] = (),
        tol: float | None = None,
        key: PRNGKeyArray | None = None,
        constraints: Sequence[Moment] = (),
        max_samples: int | None = None,
        max_atoms: int | None = None,
    ):
        if not (tol is None or is_traced(tol) or _is_tolerance(tol)):
            raise ValueError(f"tol must be a finite number ≥ 0, or None, but it is {tol!r}.")
        self.tol = on_device(1.0 * (np.nan if tol is None else tol))
        domain = jax.tree.map(lambda x: on_device(x) if eqx.is_array(x) else x, as_domain(domain))
        require_room_for_atoms(max_atoms or 0)
        budget = MOST_DRAWS if max_samples is None else sample_size("max_samples", max_samples)
        self.max_samples = on_device(np.int32(budget))
        binding = bind(objective, args, domain.dim, domain, key)
        check_reads_weights(binding)
        hints = own_hints(binding, domain.dim)
        self.hints, self.subsampling = collect_hints(binding, hints, domain.dim), None
        traced = under_transformation() or is_traced((binding.arrays, domain, key, tol))
        if not traced:
            binding, self.subsampling = subsampled(binding, hints)
        self.objective, self.args = binding.objective, binding.args
        self.fingerprint = binding.derivatives.fingerprint
        self.rows = max((len(array) for array in binding.arrays if array.ndim), default=1)
        self.closes_over_tracers = binding.closes_over_tracers
        survey = _traced_survey if traced else _checked_survey
        self.domain, self.start, self.reference, self.typical = survey(
            binding, domain, self.hints, as_key(key), max_atoms
        )
        self.constraints = read_constraints(constraints, self.domain)

    @property
    def is_sampled(self) -> bool:
        return isinstance(self.objective, Expectation)

    @property
    def is_smoothed(self) -> bool:
        """An objective that turns out to need no smoothing returns itself from `smoothed`."""
        objective: Any = self.objective
        return hasattr(objective, "smoothed") and objective.smoothed(1.0) is not objective

    def first_surrogate(self, key: PRNGKeyArray, draws: Any) -> Surrogate:
        xp = jnp if is_traced(self.typical) else np
        typical = xp.asarray(self.typical)
        return Surrogate(
            smoothing=on_device(np.float64(1)),
            sample=first_draws(key, draws) if self.is_sampled else None,
            multipliers=on_device(np.zeros(len(self.constraints.scale) if self.constraints else 0)),
            penalty=on_device(100 * xp.where(typical > 0, typical, 1)),
        )

    def exact(self, surrogate: Surrogate) -> Derivatives:
        """Of J itself, or of its mean over the surrogate's sample."""
        return self._differentiate(self.objective, surrogate)

    def smooth(self, surrogate: Surrogate) -> Derivatives:
        """Of J, or of `smoothed(τ)` if it offers that."""
        if not self.is_smoothed:
            return self.exact(surrogate)
        return self._differentiate(self.objective.smoothed(surrogate.smoothing), surrogate)

    def _differentiate(self, objective: Any, surrogate: Surrogate) -> Derivatives:
        used = self.subsampling.used if self.subsampling else None
        return differentiate(objective, self.args, self.fingerprint, surrogate.sample, used)

    def derivatives(self, surrogate: Surrogate) -> Derivatives:
        """Of what a step minimises: the smooth J, and the constraints' penalty."""
        if self.constraints is None:
            return self.smooth(surrogate)
        penalty = self.constraints.penalty_term(
            self.reference[0], surrogate.multipliers, surrogate.penalty
        )
        return SummedDerivatives(self.smooth(surrogate), penalty)

    def admit(self, name: str, measure: Any) -> Measure:
        """The measure with its atoms exactly on the domain. More than rounding off is an error."""
        atoms = on_device(require_measure(name, measure).atoms)
        if atoms.shape[1] != self.domain.dim:
            raise ValueError(
                f"The atoms of {name} have {atoms.shape[1]} coordinates, but the domain has "
                f"{self.domain.dim}. Give atoms the shape (n, {self.domain.dim})."
            )
        nearest, outside = _nearest_points(self.domain, atoms)
        if not is_traced(outside) and np.any(outside):
            row = np.argmax(np.asarray(outside))
            raise ValueError(
                f"{name}.atoms[{row}] is {np.asarray(atoms)[row].tolist()}, outside the domain. "
                "Widen the domain, or move the atoms onto it with domain.project."
            )
        return Measure(nearest, measure.weights)


def _is_tolerance(tol: Any) -> bool:
    is_number = isinstance(tol, numbers.Real) or (eqx.is_array(tol) and tol.ndim == 0)
    return is_number and 0 <= float(tol) < np.inf


@compiled
def _nearest_points(domain: Domain, atoms: Array) -> tuple[Array, Array]:
    nearest = domain.retract(atoms)
    slack = 1e-6 * domain.unit + 8 * jnp.finfo(atoms.dtype).eps * jnp.abs(atoms)
    return nearest, jnp.any(jnp.abs(nearest - atoms) > slack, axis=1)


_Survey = tuple[Domain, Measure, Float[Array, "r d"], Scalar]


def _checked_survey(
    binding: Binding, domain: Domain, hints: Array | None, key: PRNGKeyArray, max_atoms: int | None
) -> _Survey:
    derivatives = binding.derivatives.abridged()
    trial, points = find_start(derivatives, domain, hints, key, max_atoms)
    if (
        trial
        and derivatives is not binding.derivatives
        and not is_finite_at(binding.derivatives, trial)
    ):
        derivatives = binding.derivatives  # The subsample has missed a row that matters.
        trial, points = find_start(derivatives, domain, hints, key, max_atoms)
    if trial is None:
        raise nowhere_finite(binding, max_atoms)
    edges = np.asarray(points.boundary)
    if first_singular_point(derivatives, trial, edges, slopes=True) is not None:
        # Typically 0 · log 0 on a face. The limit is what the user means.
        domain = domain.inset()
        trial, points = find_start(derivatives, domain, hints, key, max_atoms)
        if trial is None:
            raise nowhere_finite(binding, max_atoms)
        point = first_singular_point(derivatives, trial, np.asarray(points.boundary), slopes=False)
        if point is not None:
            raise ObjectiveError(
                f"The objective is NaN when an atom lies at {point.tolist()}. Shrink the domain to "
                "where it is defined, or guard the formula with jnp.where."
            )
    check_soundness(derivatives, domain, trial)
    h = measure_at(derivatives, trial.points, trial.weights).h
    return (
        domain,
        Measure(trial.points[: trial.size], trial.weights[: trial.size]),
        on_device(np.resize(points.even, (_REFERENCE_POINTS, domain.dim))),
        on_device(positive_size(h)),
    )


def _traced_survey(
    binding: Binding, domain: Domain, hints: Array | None, key: PRNGKeyArray, max_atoms: int | None
) -> _Survey:
    """Nothing can be checked or resized here. The start is half even and half hinted."""
    size = max(3 * (max_atoms or 16) // 4, 1)
    points = layouts(domain, hints, max(size, _REFERENCE_POINTS), key)
    hinted = 0 if hints is None else min(size // 2, len(hints))
    atoms = jnp.concatenate([points.hinted[:hinted], points.even[: size - hinted]])
    start = Measure(atoms, jnp.ones(size))
    h = binding.derivatives.gradient(start.atoms, start.weights).h
    return domain, start, points.even[:_REFERENCE_POINTS], positive_size(h)
