"""The gradient, curvature and influence kernels, through which every solver sees an objective.

A measure is padded to a standard size, and points go in batches of one size. So a solve compiles
each kernel once or twice, whatever the solver does between the calls.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._numerics.bulk import is_bulky
from .._numerics.device import as_sent, drives_accelerator, is_resident, on_accelerator
from .._numerics.failures import at_points
from .._numerics.kernels import Fetched, Kernel
from .._numerics.lifting import STATIC, pytree
from .._numerics.precision import finite_or_zero
from .._numerics.sizes import loop_size, power_of_two, roomy_size, size_class
from .._numerics.switch import (
    XpArray,
    XpScalar,
    differentiable_by_slope,
    in_batches,
    native,
    padded,
    put,
    room_for,
    xp,
)
from .base import Atoms, Curvature, Functional, Gradient, Weights, negligible_weight
from .blocks import entries_per_block, num_rows
from .composite import ObjectiveError
from .held import with_held
from .row_mean import RowMean

MOST_COSTLY_HINTS = 4096
"""Where h at each hint is a pass over many rows, only so many are screened."""
_HEAVY_ON_A_CPU = 2**18
"""The entries in a gradient, from which a solve runs for longer than it compiles."""
_HEAVY_ON_AN_ACCELERATOR = 2**27
"""The same where arithmetic is hundreds of times faster, and compiling is not."""
_FEW_SLOTS = 256
"""Up to here an accelerator keeps the usual sizes, since many solves never outgrow them."""
_LIGHT_ON_AN_ACCELERATOR = 2**29
"""The entries in a gradient that takes it a few milliseconds, so that padding costs less than
compiling for each size."""
_MOST_ENTRIES_IN_A_LOOP = 2**33
"""An accelerator gets through so many in a tenth of a second, and cannot be interrupted."""
_MOST_ENTRIES_IN_A_LOOP_ON_A_CPU = 2**24
"""A CPU takes about as long over so many."""
_HUGE = 2**21
"""The entries from which a linearisation takes too much memory to be made when it is not used."""
_SMALL_HESSIAN = 128
"""From this many slots, a Hessian is padded only to the next power of two."""
_SCREENS_APART = 2**12
"""The entries from which leaving the slopes out of a screen repays a kernel of its own."""
_SCREENS_APART_WITH_PROBES = 2**10
"""The same where h is read from probes, whose slopes cost more."""
_LONG_LIST = 2**17
"""The points from which it does so whatever the entries."""
_WIDER_SCREEN = 4
"""A screen takes so many times larger batches, unless h at one point fills a block."""
_FEWEST_POINTS = 16
"""In a batch. Fewer do not repay the call."""
_MOST_POINTS = 256
"""In a batch. More are mostly padding late in a descent."""
_POINTS_PER_AXIS = 24
"""Beyond three dimensions the starts are many, and a feature is often a matrix product."""
_ENTRIES_PER_CALL = 2**24
"""An estimate of the entries that an accelerator gets through in the time that a call costs."""
_FEWEST_DEVICE_POINTS = 64
"""In a batch on an accelerator. Fewer would leave it idle, unless h at each one fills it."""
_MOST_DEVICE_POINTS = 1024
"""In a batch on an accelerator. Padding costs little there, but a search seldom asks for more."""
_STARTS_PER_KERNEL = 256
"""In a compiled descent, which is used only if h at all of them costs no more than a call."""
_AXES_PER_CALL = 8
"""For each so many axes, NumPy takes as long to choose those starts' trials as a call does."""
_CHEAP_ON_A_CPU = 512
"""Entries at one point. They cost about what NumPy takes to choose one start's next trial."""
_MOST_TRACED_POINTS = 512
"""Under a trace a batch is as large as the search asks for, up to this bound on memory."""

T = TypeVar("T")
_Points = Float[Array, "m d"]
_Values = Float[XpArray, " m"]
_Slopes = Float[XpArray, "m d"]


@Fetched
def _gradient(
    J: Functional, atoms: Atoms, weights: Weights, *, linearise: bool
) -> tuple[Gradient, PyTree]:
    gradient, linearisation = J.gradient(atoms, weights)
    return gradient, linearisation if linearise else None


@Fetched
def _by_weights(
    J: Functional, atoms: Atoms, weights: Weights, *, linearise: bool
) -> tuple[tuple[Scalar, Float[Array, " n"]], PyTree]:
    gradient, linearisation = J.gradient(atoms, weights)
    return gradient[:2], linearisation if linearise else None


@Kernel
def _curvature(
    J: Functional, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], *, move: bool
) -> Curvature:
    return J.curvature(atoms, weights, live, move)


def tidied_hessian(interaction: Float[Array, "m m"], known: Bool[Array, " m"]) -> XpArray:
    """Symmetric, and zero wherever it is not known or not finite."""
    interaction = xp.where(known & known[:, None] & xp.isfinite(interaction), interaction, 0)
    return (interaction + interaction.T) / 2


@Fetched
def _influence(
    J: Functional, linearisation: PyTree, points: _Points, probe: Scalar, *, slope: bool
) -> tuple[tuple[_Values, _Slopes | None], None]:
    h, slopes = J.influence(linearisation, points, probe)
    return (h, slopes if slope else None), None


@Kernel
def _influence_in_turns(
    J: Functional, linearisation: PyTree, points: _Points, probe: Scalar, *, slope: bool, size: int
) -> tuple[_Values, _Slopes | None]:
    total, dim = points.shape
    batches = padded(points, total + -total % size).reshape(-1, size, dim)
    h, slopes = jax.lax.map(lambda some: J.influence(linearisation, some, probe), batches)
    return h.ravel()[:total], slopes.reshape(-1, dim)[:total] if slope else None


@Kernel
def _by_params(
    J: Functional, atoms: Atoms, weights: Weights, params: Float[Array, " k"]
) -> tuple[Scalar, Float[Array, " k"]]:
    return J.by_params(params, atoms, weights)


@Kernel
def _sharpest(
    J: Functional, linearisation: PyTree, hints: Float[Array, "rows d"]
) -> tuple[_Points, _Values]:
    return J.sharpest(linearisation, hints, min(len(hints), MOST_COSTLY_HINTS))


@Kernel
def _moments(
    J: PyTree, linearisation: PyTree, points: _Points, means: Float[Array, " m+1"]
) -> tuple[Float[Array, "2 m+1"], Scalar]:
    """Of a `Sampled` functional."""
    return J.moments(linearisation, points, means)


def _naming_failures(J: Functional, evaluate: Callable[[Atoms], T], points: Atoms) -> T:
    """`evaluate(points)`. If a solver in J fails, the error says at which point."""
    return at_points(evaluate, points, ObjectiveError) if J.costs.runs_solver else evaluate(points)


@pytree
@dataclasses.dataclass(frozen=True)
class Influence:
    """The influence function h at one measure."""

    functional: Functional
    linearisation: PyTree
    probe_weight: XpScalar
    slots: int = dataclasses.field(metadata=STATIC)
    batch: int = dataclasses.field(metadata=STATIC)
    screens_apart: bool = dataclasses.field(metadata=STATIC)
    """Leaving out the slopes saves time, but takes a kernel of its own."""
    dim: int = dataclasses.field(default=1, metadata=STATIC)

    def _traced_for(self, points: int) -> Functional:
        return self.functional.with_probes(self.slots, points)

    def trace(self) -> None:
        """Fix what a plain function computes now, rather than when h is first called."""
        for slope in {True, not self.screens_apart}:
            self._traced_for(self._batch_size(slope))

    def for_one_kernel(self) -> tuple["Influence", int] | None:
        """The form that a compiled descent takes, and its number of starts, if h is cheap."""
        costs = self.functional.costs
        affordable = max(self.dim // _AXES_PER_CALL, 1) * _ENTRIES_PER_CALL
        most = affordable // _STARTS_PER_KERNEL if on_accelerator() else _CHEAP_ON_A_CPU
        if costs.runs_solver or costs.entries > most:
            return None
        functional = self._traced_for(_STARTS_PER_KERNEL)
        # The functional is traced by now, so one kernel can serve for any number of slots.
        return dataclasses.replace(self, functional=functional, slots=0), _STARTS_PER_KERNEL

    def _in_turns(self, points: _Points, slope: bool) -> tuple[_Values, _Slopes | None]:
        """In one call, whose results stay on the device."""
        costs, size = self.functional.costs, self._batch_size(slope)
        size = size if costs.uses_probes else max(entries_per_block() // costs.entries, size)
        J = self._traced_for(size := min(size, len(points)))
        return _influence_in_turns(
            J, self.linearisation, points, self.probe_weight, slope=slope, size=size
        )

    def _at(self, points: _Points, slope: bool) -> tuple[_Values, PyTree]:
        """h, and with `slope` its gradient."""
        linearisation, probe = self.linearisation, self.probe_weight
        if is_resident(points) and not self.functional.costs.runs_solver:
            return native(self._in_turns(points, slope))

        def batch(points: _Points) -> tuple[_Values, _Slopes | None]:
            J = self._traced_for(len(points)).near(points, 1 * slope)
            return _influence(J, linearisation, points, probe, slope=slope)[0]

        evaluate = functools.partial(_naming_failures, self.functional, batch)
        most = max(_MOST_TRACED_POINTS, 2 * self.slots)
        return in_batches(evaluate, points, self._batch_size(slope), most)

    def _batch_size(self, slope: bool) -> int:
        """A screen has many more points than a descent, so it can share out the cost of a call."""
        costs = self.functional.costs
        is_wide = not slope and (costs.uses_probes or costs.entries < entries_per_block())
        return self.batch * (_WIDER_SCREEN if is_wide and not costs.runs_solver else 1)

    def __call__(self, points: _Points) -> _Values:
        values = functools.partial(self._at, slope=not self.screens_apart)
        if self.functional.costs.has_open_loop:
            return differentiable_by_slope(values, self.with_slope, points)
        return values(points)[0]

    def on_list(self, points: _Points) -> _Values:
        """At every point of a finite domain. If those are bulky, the values stay on the device."""
        if is_bulky(as_sent([points])) and not self.functional.costs.runs_solver:
            return self._in_turns(points, slope=False)[0]
        return self._at(points, not self.screens_apart and len(points) < _LONG_LIST)[0]

    def with_slope(self, points: _Points) -> tuple[_Values, _Slopes]:
        return self._at(points, True)

    def sharpest(self, hints: Float[Array, "rows d"], count: int) -> Float[Array, "m d"]:
        """Of a `Composite`'s hints, one for each row, some of those at which that row alone adds
        least to h, lowest first."""
        J = self._traced_for(self.batch)
        points, terms = native(_sharpest(J, self.linearisation, hints))
        count = min(count, len(terms))
        # The best of each stretch again, so that the very sharpest rows do not take every place.
        stretches = padded(terms, len(terms) + -len(terms) % count, np.inf).reshape(-1, count)
        rows = stretches.argmin(axis=0) * count + xp.arange(count)
        return points[rows[xp.argsort(stretches.min(axis=0))]].astype(float)


class Moments(NamedTuple):
    """Over single draws: of J, and then of h at each of some points."""

    means: Float[XpArray, " m+1"]
    second: Float[XpArray, " m+1"]
    """The sums of the squares of the deviations from the means."""
    fourth: Float[XpArray, " m+1"]
    """The sums of their fourth powers."""
    saw_nan: XpScalar


class Derivatives:
    """Of a functional, at measures of any size, in `xp` arrays."""

    def __init__(self, functional: Functional, slots: int = 0):
        """With `slots`, every measure is padded to that size."""
        self.functional, self.costs, self._slots = functional.whole, functional.costs, slots
        self.row_hints = functional.row_hints
        self.summary = (summary := functional.summary) and Derivatives(summary)
        """Of the same functional, on a summary of its rows."""
        self._for_curvature: Derivatives | None = None

    @property
    def is_covered(self) -> bool:
        """Whether each row's term is known to be smooth between the summary's rows."""
        return self.summary is not None and self.summary.row_hints is not None

    def head(self, rows: int) -> "Derivatives":
        J = self.functional
        is_short = type(J) is RowMean and num_rows(J.rows) <= rows
        return self.summary or Derivatives(J if is_short else J.head(rows))

    def with_rough_curvature(self) -> "Derivatives":
        """The same, but with the curvature of the summary."""
        derivatives = copy.copy(self)
        derivatives._for_curvature = self.summary
        return derivatives

    @property
    def can_hold(self) -> bool:
        """Whether atoms that are held still cost nothing. A `Tabulated` table would miss them."""
        return type(self.functional) is RowMean

    def with_held(self, atoms: Atoms, weights: Weights, free: int) -> "Derivatives":
        """While these are held, in `free` other atoms, whose mass is scaled to one."""
        assert isinstance(self.functional, RowMean)
        held = self._padded(atoms, weights, self.slots(len(weights)))
        return Derivatives(with_held(self.functional, *held), slots=free)

    def slots(self, atoms: int) -> int:
        roomy = self._roomy_slots(atoms) if atoms > _FEW_SLOTS else 0
        return roomy or self._snug_slots(atoms)

    def _snug_slots(self, atoms: int) -> int:
        return self._slots or room_for(atoms, size_class(atoms, self.is_heavy(atoms)))

    def _roomy_slots(self, atoms: int) -> int:
        """Zero unless so much padding is cheap."""
        costs, size = self.costs, roomy_size(atoms)
        if self._slots or costs.revisits_atoms or costs.runs_solver or not drives_accelerator():
            return 0
        return size if costs.entries * size <= _LIGHT_ON_AN_ACCELERATOR else 0

    def for_one_kernel(self, atoms: int) -> tuple[Functional, int, int] | None:
        """For a loop over gradients that is compiled for an accelerator: the functional, its slots,
        and how many gradients a call may take. None if the loop should stay in Python."""
        if self._slots or type(self.functional) is not RowMean or not drives_accelerator():
            return None
        slots = self._roomy_slots(atoms) or loop_size(atoms)
        gradients = self.gradients_per_call(slots)
        return (self.functional, slots, gradients) if gradients > 1 else None

    def gradients_per_call(self, slots: int) -> int:
        """In a compiled loop, which cannot be interrupted."""
        most = _MOST_ENTRIES_IN_A_LOOP if on_accelerator() else _MOST_ENTRIES_IN_A_LOOP_ON_A_CPU
        entries = self.costs.entries * slots * (slots if self.costs.is_pairwise else 1)
        return 1 if self.costs.runs_solver else max(most // entries, 1)

    def is_heavy(self, atoms: int) -> bool:
        heavy = _HEAVY_ON_AN_ACCELERATOR if on_accelerator() else _HEAVY_ON_A_CPU
        return self.costs.entries * size_class(atoms) >= heavy

    def _padded(self, atoms: Atoms, weights: Weights, slots: int) -> tuple[Atoms, Weights]:
        """An empty slot has a tiny weight in every evaluation. On an atom, it changes nothing."""
        if len(weights) == slots:
            return atoms, weights
        return padded(atoms, slots, atoms[weights.argmax()]), padded(weights, slots, 0)

    def _run(
        self,
        kernel: Callable[..., T],
        atoms: Atoms,
        order: int,
        *rest: PyTree,
        size: int = 0,
        **options: bool,
    ) -> T:
        """A kernel that needs derivatives in x up to that order, on `size` atoms and probes."""
        J = self.functional.traced_at(size or len(atoms))
        return _naming_failures(
            self.functional, lambda x: kernel(J.near(x, order), x, *rest, **options), atoms
        )

    def _linearised(
        self, atoms: Atoms, weights: Weights, linearise: bool
    ) -> tuple[Gradient, PyTree]:
        n, (atoms, weights) = len(weights), self._padded(atoms, weights, self.slots(len(weights)))
        gradient, linearisation = self._run(_gradient, atoms, 1, weights, linearise=linearise)
        value, h, slope = gradient
        if self.costs.uses_probes and len(weights) > n:
            # A maximum over the atoms shares its derivative among the copies of one.
            host, shared = weights.argmax(), finite_or_zero(slope[n:]).sum(axis=0)
            slope = put(slope, host, slope[host] + negligible_weight() * shared / weights[host])
        return Gradient(value, h[:n], slope[:n]), linearisation

    def gradient(self, atoms: Atoms, weights: Weights) -> Gradient:
        return self._linearised(atoms, weights, self.costs.entries < _HUGE)[0]

    def by_weights(self, atoms: Atoms, weights: Weights) -> tuple[XpScalar, Float[Array, " n"]]:
        """J, and h at the atoms. Without slopes it takes far less time and memory."""
        return self._without_slopes(atoms, weights, self.costs.entries < _HUGE)[0]

    def _without_slopes(
        self, atoms: Atoms, weights: Weights, linearise: bool
    ) -> tuple[tuple[XpScalar, Float[Array, " n"]], PyTree]:
        n, (atoms, weights) = len(weights), self._padded(atoms, weights, self.slots(len(weights)))
        (value, h), linearisation = self._run(_by_weights, atoms, 0, weights, linearise=linearise)
        return (value, h[:n]), linearisation

    def by_params(
        self, params: Float[Array, " k"], atoms: Atoms, weights: Weights
    ) -> tuple[XpScalar, Float[Array, " k"]]:
        """J and its gradient in the parameters."""
        atoms, weights = self._padded(atoms, weights, self.slots(len(weights)))
        J = self.functional.traced_at(len(weights))

        def evaluate(atoms: Atoms) -> tuple[Scalar, Float[Array, " k"]]:
            return _by_params(J.near_params(params, atoms), atoms, weights, params)

        return native(_naming_failures(self.functional, evaluate, atoms))

    def influence(
        self, atoms: Atoms, weights: Weights, probe_factor: XpScalar = 1.0
    ) -> tuple[Gradient, Influence]:
        """A sound h does not change when its probes are `probe_factor` times heavier."""
        gradient, linearisation = self._linearised(atoms, weights, True)
        return gradient, self._influence_from(linearisation, atoms, probe_factor)

    def influence_by_weights(
        self, atoms: Atoms, weights: Weights
    ) -> tuple[Float[XpArray, " n"], Influence]:
        """h at the atoms, without their slopes, and h as a function."""
        (_, h), linearisation = self._without_slopes(atoms, weights, True)
        return h, self._influence_from(linearisation, atoms, 1.0)

    def _influence_from(
        self, linearisation: PyTree, atoms: Atoms, probe_factor: XpScalar
    ) -> Influence:
        slots, dim = self.slots(len(atoms)), atoms.shape[1]
        batch = self._batch(slots, dim)
        threshold = _SCREENS_APART_WITH_PROBES if self.costs.uses_probes else _SCREENS_APART
        apart = self.costs.entries >= threshold or self.costs.runs_solver
        probe_weight = xp.asarray(probe_factor * negligible_weight(), float)
        return Influence(self.functional, linearisation, probe_weight, slots, batch, apart, dim)

    def _batch(self, slots: int, dim: int) -> int:
        """At how many points h is evaluated in one call."""
        costs = self.costs
        if costs.revisits_atoms and costs.runs_solver:
            return slots
        if on_accelerator() and not (costs.revisits_atoms or costs.runs_solver):
            batch = power_of_two(_ENTRIES_PER_CALL // costs.entries)
            fewest = _FEWEST_POINTS if costs.entries > _ENTRIES_PER_CALL else _FEWEST_DEVICE_POINTS
            return min(max(batch, fewest), _MOST_DEVICE_POINTS)
        batch = max(entries_per_block() // costs.entries, _POINTS_PER_AXIS * dim * (dim > 3))
        batch = min(max(power_of_two(batch + 1) // 2, _FEWEST_POINTS), _MOST_POINTS)
        return max(batch, slots) if costs.revisits_atoms else batch

    def moments(self, atoms: Atoms, weights: Weights, points: _Points) -> Moments:
        """Of a functional that is a mean over draws."""
        gradient, h = self.influence(atoms, weights)

        def of_batch(points: _Points) -> tuple[Float[Array, "m 3"], Float[Array, "m 4"]]:
            """The moments of h at each point, and those of J repeated, with the count of NaNs."""
            J = self.functional.with_probes(h.slots, len(points))
            means = xp.append(gradient.value, h(points))
            sums, nans = native(_moments(J, h.linearisation, points, means))
            sums = xp.concatenate([means[None], sums])
            return sums[:, 1:].T, xp.broadcast_to(xp.append(sums[:, 0], nans), (len(points), 4))

        own, shared = in_batches(of_batch, points, h.batch, _MOST_TRACED_POINTS)
        means, second, fourth = (xp.append(shared[0, k], own[:, k]) for k in range(3))
        return Moments(means, second, fourth, saw_nan=shared[0, 3] > 0)

    def affords_curvature(self, n: int, d: int, move: bool) -> bool:
        slots = self._snug_slots(n)
        return (
            slots * (d + 1) <= self.costs.joint_limit if move else slots <= self.costs.weights_limit
        )

    def hessian_on_device(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"]
    ) -> Float[Array, "slots slots"]:
        """In the weights. It is padded, and is not yet a `tidied_hessian`."""
        if self._for_curvature is not None:
            return self._for_curvature.hessian_on_device(atoms, weights, live)
        slots = self.slots(len(weights))
        return self._padded_curvature(atoms, weights, live, False, slots).interaction

    def _padded_curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool, slots: int
    ) -> Curvature:
        (atoms, weights), live = self._padded(atoms, weights, slots), padded(live, slots, False)
        return self._run(_curvature, atoms, 2 * move, weights, live, size=2 * slots, move=move)

    def curvature(
        self, atoms: Atoms, weights: Weights, live: Bool[Array, " n"], move: bool
    ) -> Curvature:
        """Zero in the entries of atoms that are not `live`."""
        if self._for_curvature is not None:
            return self._for_curvature.curvature(atoms, weights, live, move)
        n, d = atoms.shape
        # The work grows as n².
        slots = min(self._snug_slots(n), max(power_of_two(n), _SMALL_HESSIAN))
        interaction, local = native(self._padded_curvature(atoms, weights, live, move, slots))
        known = xp.append(live[:n], xp.repeat(live[:n], d * move))
        if slots > n:
            kept = np.append(np.arange(n), slots + np.arange(n * d * move))
            interaction = interaction[kept][:, kept]
        if local is not None:
            local = finite_or_zero(local[:n])
        return Curvature(tidied_hessian(interaction, known), local)
