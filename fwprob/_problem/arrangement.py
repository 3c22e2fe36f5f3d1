"""Arranging an objective's rows for speed, and finding the hints that go with them."""

import dataclasses

import numpy as np

from .._domains import Domain
from .._functionals import (
    MOST_COSTLY_HINTS,
    Binding,
    Derivatives,
    Expectation,
    Functional,
    Parameters,
    WorstCase,
    offers_smoothing,
)
from .._functionals.blocks import num_rows
from .._functionals.many_rows import ManyRows
from .._functionals.own_points import OwnPoints, own_points
from .._functionals.row_layout import SUBSAMPLED_FROM, RowLayout, arranged, is_shuffled
from .._functionals.row_mean import RowMean
from .._functionals.summary import Summary, summarise, without_repeats
from .._inputs import on_device
from .._measure import Measure
from .._numerics.sequences import Seed
from .._numerics.sizes import size_class
from .._numerics.switch import is_eager, xp
from .hints import (
    MOST_HINTS,
    Hints,
    Points,
    collect_hints,
    distinct_hints,
    joined_hints,
    own_hints,
    thinned,
)
from .reserve import MOST_IN_RESERVE, Reserve, affordable, jumps_at, not_covered

_MOST_SAMPLED_HINTS = 256
"""h at each of them is a pass over all the draws."""
_TRIED_OF_EACH_TERM = 512
"""Of the rows' further peaks. Any other is tried only if it is too sharp for these to show it."""


@dataclasses.dataclass(frozen=True)
class Arrangement:
    binding: Binding
    functional: Functional
    hints: Points | None
    derived: OwnPoints | None = None
    """For a likelihood that gives no hints, each row's own best point."""
    landmarks: Points | None = None
    """Of a summary that vouches for every row."""

    @classmethod
    def of(cls, binding: Binding, domain: Domain, seed: Seed) -> "Arrangement":
        own = own_hints(binding, domain.dim)
        found = cls(binding, binding.functional, collect_hints(binding, own, domain.dim))
        if (layout := found._layout(own)) is None:
            return found._with_derived_hints(domain)
        assert isinstance(binding.functional, RowMean)
        J = dataclasses.replace(binding.functional, rows=layout.rows, used=layout.used)
        if merged := without_repeats(J):
            hints = distinct_hints(found.hints if layout.hints is None else layout.hints)
            return cls(binding, merged, hints)._with_derived_hints(domain)
        found = dataclasses.replace(found, functional=J)._with_derived_hints(domain)
        return found._with_fewer_rows(ManyRows(J, int(layout.used), layout.hints), domain, seed)

    @property
    def _has_params(self) -> bool:
        return any(isinstance(first, Parameters) for first in self.binding.args[:1])

    @property
    def _lacks_hints(self) -> bool:
        return self.binding.traits.takes_logs and not hasattr(self.binding.objective, "hints")

    def _layout(self, own: Points | None) -> RowLayout | None:
        """The rows padded to a standard length, where that is of use."""
        J, objective = self.functional, self.binding.objective
        if not (isinstance(J, RowMean) and is_eager()) or J.costs.runs_solver:
            return None
        if isinstance(objective, WorstCase) or offers_smoothing(objective):
            return None
        return arranged(J.rows, own)

    def _with_fewer_rows(self, many: ManyRows, domain: Domain, seed: Seed) -> "Arrangement":
        """If the rows are many, with a summary of them or with subsamples."""
        if not is_shuffled(many.total):
            return self
        derived, hinted = self.derived, many
        if derived is not None and len(derived.points) == many.total and not self._has_params:
            by_row, shape = derived.points, (num_rows(many.mean.rows), domain.dim)
            by_row = by_row if by_row.shape == shape else np.resize(by_row, shape)
            hinted = dataclasses.replace(many, hints=on_device(by_row))
        # What is smooth at the first parameters may be sharp at the last.
        may_vouch = self.binding.traits.takes_logs and hinted.hints is not None
        may_vouch &= not self._has_params
        if may_vouch and (summary := self._summary(hinted.mean, hinted.hints, domain, seed)):
            functional = hinted.with_summary(summary)
            return dataclasses.replace(self, functional=functional, landmarks=summary.landmarks)
        if many.total < SUBSAMPLED_FROM:
            return self
        are_sure = derived is None or derived.are_data
        many = hinted if are_sure else many
        # Rows that are surely too sharp for one summary would be served no better by another.
        is_sharp = may_vouch and are_sure and many.mean.terms.log
        summary = None if is_sharp else self._summary(many.mean, None, domain, seed)
        return dataclasses.replace(self, functional=many.with_summary(summary) if summary else many)

    def _summary(
        self, J: RowMean, by_row: Points | None, domain: Domain, seed: Seed
    ) -> Summary | None:
        if self.binding.traits.may_jump:
            return None
        even = domain.spread(seed, size_class(1))
        probes = even if self.hints is None else xp.vstack([self.hints, even])[: len(even)]
        return summarise(J, by_row, domain.retract(probes))

    def _with_derived_hints(self, domain: Domain) -> "Arrangement":
        if not self._lacks_hints or (derived := own_points(self.functional.whole, domain)) is None:
            return self
        # A jump lies exactly at an observation, which a descent only comes near. And a plain
        # function may take logarithms without being a likelihood.
        traits = self.binding.traits
        is_unsure = self.binding.plain is not None and not (traits.is_mixture or derived.are_data)
        exact = self.hints if traits.may_jump or is_unsure else None
        hints = joined_hints(thinned(derived.every), exact)
        return dataclasses.replace(self, hints=hints, derived=derived)

    def all_hints(self, points: Points | None, domain: Domain, start: Measure) -> Hints:
        """With these points for every search, and any others in reserve."""
        if isinstance(self.binding.objective, Expectation):
            return Hints(points, Reserve(), most=_MOST_SAMPLED_HINTS)
        most = MOST_COSTLY_HINTS if self.functional.costs.is_costly else MOST_HINTS
        reserve = self._reserve(points, most, domain, start)
        return Hints(points, reserve, most, can_move=self._has_params and self._lacks_hints)

    def _reserve(self, hints: Points | None, most: int, domain: Domain, start: Measure) -> Reserve:
        J, derived = self.functional, self.derived
        hides_peaks = J.row_hints is not None and bool(derived and derived.others)
        if hints is None or not (hides_peaks or (self.landmarks is None and len(hints) >= most)):
            return Reserve(self.landmarks)
        h = Derivatives(J).influence(start.atoms, start.weights)[1]
        jumps = self.landmarks is None and jumps_at(h, domain, hints)
        if not jumps and (few := self._enough_peaks(hints[:most], domain)) is not None:
            return affordable(h, few, False)
        own = own_hints(self.binding, domain.dim)
        everything = collect_hints(self.binding, own, domain.dim, MOST_IN_RESERVE)
        found = [points for points in (everything, derived and derived.every) if points is not None]
        return affordable(h, xp.concatenate(found), jumps) if found else Reserve()

    def _enough_peaks(self, hints: Points, domain: Domain) -> Points | None:
        """For a smooth mixture: so many of the rows' peaks that every other is near one."""
        J, derived = self.functional, self.derived
        if not (isinstance(J, ManyRows) and J.mean.entries == 1 and self.binding.traits.takes_logs):
            return None
        peaks, tried = list(derived.others if derived else ()), domain.retract(hints)
        further = [thinned(points, _TRIED_OF_EACH_TERM) for points in peaks]
        if self.landmarks is not None:
            tried = self.landmarks
        elif (by_row := derived.points if derived else J.hints) is not None:
            peaks.append(by_row)
        else:
            return None
        # Where each row has a hint, a search takes only the sharpest, and so has not tried these.
        untried = [] if J.hints is None else [tried := xp.vstack([tried, *further])]
        return xp.vstack([*(not_covered(J.mean, domain, x, tried) for x in peaks), *untried])
