"""Checking an objective on its domain, and the default start that the checks leave."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._functionals import Binding, Derivatives, Functional, Lagrangian, ObjectiveError
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._measure import Measure, unchecked
from .._numerics.precision import eps
from .._numerics.sequences import Seed
from .._numerics.sizes import size_class
from .._numerics.switch import XpScalar, is_eager, native, xp
from .checks import (
    check_every_point,
    check_periodic,
    check_reads_weights,
    check_soundness,
    first_singular_point,
    nowhere_finite,
)
from .constraints import blaming
from .hints import Points, collect_hints, joined_hints, needed_atoms, own_hints
from .trials import Trial, best_trial, is_constant, positive_size, trials, trials_holding

_REFERENCE_POINTS = 32
"""For the size of h, which is a median and needs no precision; and for NaN on the boundary."""


class Start(NamedTuple):
    """The default start, and what h is like there."""

    measure: Measure
    reference: Float[Array, "m d"]
    """Even points of the domain, at which the size of h is always measured."""
    value: XpScalar
    size_on_atoms: XpScalar
    """Of h. It may be rounding alone, if each atom has the weight that it wants."""
    size: XpScalar
    """The larger of that and the size at the reference points."""
    is_flat: XpScalar
    """Whether h is constant at the reference points."""


def influence_at_start(
    derivatives: Derivatives, measure: Measure, reference: Float[Array, "m d"]
) -> tuple[Float[Array, " m"], XpScalar]:
    """h at the reference points, and J."""
    at, h = derivatives.head(SMALLEST_SUBSAMPLE).influence(measure.atoms, measure.weights)
    return h.with_slope(reference)[0], at.value


class StartSearch(NamedTuple):
    """Checks may move the domain's faces in a little, and constraints may add hints."""

    domain: Domain
    hints: Points | None
    seed: Seed
    max_atoms: int | None
    is_known_sound: bool
    """Whether the same programs have already passed the checks that other data would not alter."""

    def run(
        self, binding: Binding, functional: Functional, constraints: dict[str, Binding]
    ) -> tuple["StartSearch", Start]:
        derivatives = Derivatives(functional)
        if is_eager():
            cheaper = derivatives.summary if derivatives.is_covered else None
            derivatives, search, trial = self._checked(binding, cheaper or derivatives)
        else:  # Nothing can be checked or resized.
            search, trial = self, self._best_trial(derivatives, self.max_atoms or size_class(1))
        if constraints:
            search, trial = search._finite_for_all(functional, constraints, trial)
        domain = search.domain
        measure = unchecked(trial.points[: trial.size], native(trial.weights[: trial.size]))
        reference = domain.retract(domain.spread(self.seed, _REFERENCE_POINTS))
        on_atoms = positive_size(derivatives.gradient(trial.points, trial.weights).h)
        h, value = influence_at_start(derivatives, measure, reference)
        size = xp.maximum(on_atoms, positive_size(h))
        return search, Start(measure, reference, value, on_atoms, size, is_constant(h, value))

    def _best_trial(self, derivatives: Derivatives, capacity: int) -> Trial:
        return best_trial(derivatives, self.domain, self.hints, self.seed, capacity)[0]

    def _trials(self, derivatives: Derivatives) -> list[Trial]:
        return trials(derivatives, self.domain, self.hints, self.seed, self.max_atoms)

    def _checked(
        self, binding: Binding, whole: Derivatives
    ) -> tuple[Derivatives, "StartSearch", Trial]:
        """Raises `ObjectiveError`, or returns what the checks passed on, and the start."""
        search, derivatives, needed = self, whole.head(SMALLEST_SUBSAMPLE), needed_atoms(binding)
        found = trials_holding(needed, whole, self.domain, self.seed, self.max_atoms)
        found = found or self._trials(derivatives)
        if found and not np.isfinite(whole.gradient(found[-1].points, found[-1].weights).value):
            # The subsample has missed a row that matters.
            derivatives, found = whole, self._trials(whole) or found

        def singular_point(slopes: bool) -> np.ndarray | None:
            if not found:
                raise nowhere_finite(binding, self.max_atoms)
            edges = search.domain.outward(search.domain.spread(self.seed, _REFERENCE_POINTS))
            return first_singular_point(derivatives, found[0], edges, slopes)

        if singular_point(slopes=True) is not None:
            # Typically 0 · log 0 on a face. The limit is what the user means.
            search = self._replace(domain=self.domain.inset())
            found = search._trials(derivatives)
            if (point := singular_point(slopes=False)) is not None:
                raise ObjectiveError(
                    f"The objective is NaN when an atom lies at {point.tolist()}. Shrink the "
                    "domain to where it is defined, or guard the formula with jnp.where."
                )
        check_every_point(derivatives, search.domain, found[0])
        if not self.is_known_sound:
            check_soundness(derivatives, search.domain, found[0])
        if search.domain.periodic.any() and not binding.traits.may_jump:
            at, h = derivatives.influence(found[0].points, found[0].weights)
            points = search.domain.spread(self.seed, _REFERENCE_POINTS)
            check_periodic("The objective", h, search.domain, points, eps() ** 0.5 * abs(at.value))
        return derivatives, search, found[-1]

    def _finite_for_all(
        self, functional: Functional, constraints: dict[str, Binding], trial: Trial
    ) -> tuple["StartSearch", Trial]:
        """Check each `Constraint` as an objective, take its hints, and find a finite start."""
        search, dim = self, self.domain.dim
        for name, other in constraints.items():
            hints = collect_hints(other, own_hints(other, dim), dim)
            own = search._replace(hints=hints, is_known_sound=False)
            try:
                check_reads_weights(other)
                if is_eager():
                    own = own._checked(other, Derivatives(other.functional))[1]
            except ObjectiveError as error:
                raise blaming(name, error) from error
            search = search._replace(domain=own.domain, hints=joined_hints(search.hints, hints))
        parts = functional, *(other.functional for other in constraints.values())
        total = Derivatives(Lagrangian(parts, xp.ones(len(parts))))
        if not is_eager():
            return search, search._best_trial(total, len(trial.points))
        return search, [trial, *search._trials(total)][-1]
