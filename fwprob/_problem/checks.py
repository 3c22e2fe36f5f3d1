"""Tests that an objective is a function of the measure, with derivatives that can be trusted."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._functionals import Atoms, Binding, Derivatives, Gradient, ObjectiveError, Weights
from .._functionals.row_layout import SMALLEST_SUBSAMPLE
from .._numerics.bulk import has_nan
from .._numerics.precision import eps, finite_or_zero, is_double, real_dtype
from .._numerics.sequences import FIXED_SEED
from .._numerics.switch import XpArray, XpScalar, padded, xp
from .trials import Trial

_Evaluate = Callable[[Atoms, Weights], Gradient]

_ROUNDING_MARGIN = 16
"""On the rounding error of J, before a disagreement counts as evidence."""
_ROUNDING_TRIALS = 8
"""Before any refusal, the rounding error of J is measured at this many nearby weights."""
_LAST_DIGITS = 64
"""Those weights are off by up to this many rounding errors: too little for curvature to show."""
_VAST = 1e6
"""Times h on the atoms. A probe rightly matters there, as beside an unexplained observation."""
_BISECTIONS = 12
"""Of a segment. Each divides the error that curvature causes by eight, and a jump's not at all."""
_NEAR_ROUNDING = 8
"""Times the noise. An error below this would be lost in rounding if the segment were halved."""
_REWRITING_MARGIN = 100
"""Times the noise, since reordering or splitting the atoms rounds every sum differently."""
_MOVING_MARGIN = 4
"""Times the noise, since moving the atoms rounds every term differently."""
_KEPT = 0.1
"""The share of the weights that a segment's far end keeps, so that J is finite there."""
_SLOPE_ERROR = 0.01
"""The relative error in a slope that curvature is allowed to cause."""
_OFF_THE_CUSP = 1e-3
"""Of the domain's size. Hinted atoms often sit on cusps, where no slope is right."""
_STEPS_IN_FLOAT64 = 1e-4, 1e-5, 1e-6
"""For finite differences, as parts of the domain's size. A wrong slope is wrong at all three."""
_STEPS_IN_FLOAT32 = 4e-3, 1e-3, 2.5e-4
"""The same, but long enough to stand above the rounding error of single precision."""
_FINER_STEPS = 12
"""From the shortest step down to a rounding error, each is then under a tenth of the one before."""
_TWIN_DISTANCES_IN_FLOAT64 = 1e-6, 1e-9, 1e-12
"""Between an atom's halves, as parts of the way to another. Any softening exceeds the last."""
_TWIN_DISTANCES_IN_FLOAT32 = 1e-3, 1e-4, 1e-5
"""The same, but wide enough for single precision to tell the halves apart."""
_MOST_SUSPECTS = 256
"""Of a finite domain's points, when J is finite at no start. Each costs up to three values of J."""

_IGNORES_WEIGHTS = (
    "The objective ignores its weights. Average over atoms with `weights @ values`, "
    "not with jnp.mean or jnp.sum."
)
_SOFTEN = (
    "An atom's energy with itself is infinite under a singular kernel, such as 1/r or −log r, and "
    "leaving that term out rewards piling atoms up. Soften the kernel, as in "
    "1/jnp.sqrt(r**2 + 1e-4), and for a smooth answer add density=fw.Density(...)."
)
_PENALISE = (
    " A term such as `weights @ jnp.log(weights)` or `weights @ weights` belongs to a density: "
    "leave it out, and pass density=fw.Density(entropy=...) or fw.Density(l2=...)."
)


def check_reads_weights(binding: Binding) -> None:
    if not binding.reads_weights:
        raise ObjectiveError(_IGNORES_WEIGHTS)


def nowhere_finite(binding: Binding, max_atoms: int | None) -> ObjectiveError:
    """The error for an objective that no trial measure made finite, with the likeliest cause."""
    if (point := _spoiling_point(binding)) is not None:
        return _undefined_at(point)
    summary = "The objective or its derivative is not finite at any measure tried on this domain."
    if (entry := _nonfinite_entry(binding)) is not None:
        return ObjectiveError(f"{summary} The likely cause: {entry}. Drop that row, or correct it.")
    if binding.functional.costs.is_pairwise:
        summary += f" Its terms for pairs of atoms may be infinite where two coincide. {_SOFTEN}"
    return ObjectiveError(
        f"{summary} Check that the domain covers the data and that the model can be identified on "
        "it, and look for the log or root of a negative number. Write a likelihood that underflows "
        "with logsumexp." + (" Or raise max_atoms, or the count of Particles." if max_atoms else "")
    )


def _nonfinite_entry(binding: Binding) -> str | None:
    """The first number that the objective reads and that is not finite, as "args[0][3] is nan"."""
    named = jax.tree_util.tree_leaves_with_path(
        {"args": binding.args, "objective": binding.objective}
    )
    arrays = [(path[0].key + jax.tree_util.keystr(path[1:]), leaf) for path, leaf in named]
    for name, array in arrays + [("the data that it closes over", a) for a in binding.arrays]:
        if any(array is read for read in binding.arrays) and array.dtype == real_dtype():
            for index in np.argwhere(~np.isfinite(np.atleast_1d(array))):
                return f"{name}{index.tolist()} is {np.atleast_1d(array)[tuple(index)]}"
    return None


def _undefined_at(point: Float[Array, " d"]) -> ObjectiveError:
    return ObjectiveError(
        f"The objective or its derivative is NaN when an atom lies at {point.tolist()}. Drop that "
        "point from the domain, or guard the formula with jnp.where."
    )


def _spoiling_point(binding: Binding) -> Float[Array, " d"] | None:
    """A point of a finite domain whose atom turns a finite J into one that is not."""
    domain = binding.domain and binding.domain.frozen()
    if domain is None or (points := domain.listed()) is None:
        return None
    if len(points) > _MOST_SUSPECTS:
        points = domain.spread(FIXED_SEED, _MOST_SUSPECTS)
    derivatives, size = Derivatives(binding.functional).head(SMALLEST_SUBSAMPLE), len(points)

    def is_finite_on(atoms: Atoms) -> bool:
        if not len(atoms):
            return False
        at = derivatives.gradient(padded(atoms, size), Trial(points, len(atoms)).weights)
        return bool(np.isfinite(at.value) and np.isfinite(at.h).all())

    # Most objectives are finite at a single atom. A design needs several, so leave out just one.
    sound = np.array([is_finite_on(point[None]) for point in points])
    for kept in (sound, *~np.eye(size, dtype=bool)):
        if is_finite_on(points[kept]):
            others = points[~kept]
            return next((x for x in others if not is_finite_on(xp.vstack([points[kept], x]))), None)
    return None


def check_every_point(derivatives: Derivatives, domain: Domain, trial: Trial) -> None:
    """Refuse a finite domain with a point at which h is NaN, since the search visits them all."""
    if (points := domain.listed()) is None:
        return
    atoms, weights = trial.points[: trial.size], trial.weights[: trial.size]
    _, h = derivatives.influence(atoms, weights)
    values = h.on_list(points)
    suspects = points[np.flatnonzero(np.isnan(values))] if has_nan(values) else points[:0]
    while len(suspects) > 1:  # One NaN spoils every probe that is evaluated with it.
        first, second = np.array_split(suspects, 2)
        suspects = first if np.isnan(h(first)).any() else second
    # With a weight of its own, so that overflow beside a poor start is not mistaken for it.
    if len(suspects):
        even = xp.full(trial.size + 1, 1 / (trial.size + 1))
        if np.isnan(derivatives.gradient(xp.vstack([atoms, suspects]), even).h).any():
            raise _undefined_at(suspects[0])


def first_singular_point(
    derivatives: Derivatives, trial: Trial, points: Float[XpArray, "m d"], slopes: bool
) -> Float[np.ndarray, " d"] | None:
    """One of `points` at which a probe makes h NaN, or (with `slopes`) makes ∇h infinite."""
    spare = len(trial.points) - trial.size
    if not spare:
        return None

    def singular(probes: Float[np.ndarray, "k d"]) -> bool:
        filled = np.resize(probes, (spare, probes.shape[1]))
        at = derivatives.gradient(xp.vstack([trial.points[: trial.size], filled]), trial.weights)
        return bool(np.isnan(at.h).any() or (slopes and not np.isfinite(at.slope[-spare:]).all()))

    points = np.unique(points, axis=0)
    for first in range(0, len(points), spare):
        batch = points[first : first + spare]
        if singular(batch):
            return next((point for point in batch if singular(point[None])), batch[0])
    return None


def check_soundness(derivatives: Derivatives, domain: Domain, trial: Trial) -> None:
    """Raise `ObjectiveError` unless J is a function of the measure and its derivatives hold."""
    evaluate, is_pairwise = derivatives.gradient, derivatives.costs.is_pairwise
    rng = np.random.default_rng(0)
    weights = trial.weights * rng.uniform(0.5, 1.5, len(trial.points))
    weights /= weights.sum()
    atoms = trial.points.copy()
    atoms[trial.size :] = atoms[0]
    here = evaluate(atoms, weights)
    h_size = np.abs(here.h[: trial.size]).max()
    targets = trial.weights * rng.exponential(size=(2, len(atoms))) ** 3
    ends = (1 - _KEPT) * targets / targets.sum(axis=1, keepdims=True) + _KEPT * weights

    def check(measured_noise: float) -> None:
        noise = _ROUNDING_MARGIN * (eps() * (abs(here.value) + h_size) + measured_noise)
        slack = _REWRITING_MARGIN * noise + eps() ** 0.5 * h_size
        _check_invariance(evaluate, atoms, weights, trial, here, slack, is_pairwise)
        _check_own_atoms(evaluate, domain, atoms, weights, trial.size, slack)
        if is_pairwise and domain.continuous.any() and trial.size < len(atoms):
            _check_twins(evaluate, domain, atoms, weights, here, slack)
        for end in ends:
            _check_weight_derivative(evaluate, atoms, weights, end, noise)
        if domain.continuous.any():
            # Without the spare atoms: once moved off the others, even a negligible one can matter.
            own = atoms[: trial.size], weights[: trial.size]
            _check_atom_derivative(evaluate, domain, *own, noise)

    with contextlib.suppress(ObjectiveError):
        return check(0)
    # Terms that cancel leave far more rounding in J than its size suggests. Only measuring tells.
    check(max(_rounding_error(evaluate, atoms, w, rng) for w in (weights, *ends)))


def _rounding_error(
    evaluate: _Evaluate, atoms: Atoms, weights: Weights, rng: np.random.Generator
) -> float:
    """How far J strays from its tangent, over changes in the weights' last few digits."""
    changes = _LAST_DIGITS * eps() * rng.uniform(-1, 1, (_ROUNDING_TRIALS, len(weights)))
    nearby = weights * (1 + changes)
    nearby = np.vstack([weights, nearby / nearby.sum(axis=1, keepdims=True)])
    # Summing the weights is itself rounded, which is felt even where h is zero.
    nearby[1::2] *= 1 + 2 * eps()
    found = [evaluate(atoms, w) for w in nearby]
    strays = [at.value - found[0].h @ (w - weights) for at, w in zip(found, nearby, strict=True)]
    return float(finite_or_zero(np.ptp(strays)))


def _with_first_atom_split(weights: Weights) -> Weights:
    """Half of the first weight moves to the last slot, which is spare and repeats that atom."""
    split = weights.copy()
    split[[0, -1]] = weights[0] / 2
    return split


def _check_invariance(
    evaluate: _Evaluate,
    atoms: Atoms,
    weights: Weights,
    trial: Trial,
    here: Gradient,
    slack: float,
    is_pairwise: bool,
) -> None:
    """Other ways of writing the same measure must give the same J."""
    reordered = np.roll(np.arange(len(atoms))[::-1], 3)
    rewritings = {"Reordering the atoms": (atoms[reordered], weights[reordered])}
    if trial.size < len(atoms):
        rewritings["Splitting an atom in two"] = atoms, _with_first_atom_split(weights)
        rewritings["Adding an atom of negligible weight"] = trial.points, weights
    for change, (other_atoms, other_weights) in rewritings.items():
        other = evaluate(other_atoms, other_weights)
        adds_atoms = change.startswith("Adding")
        if adds_atoms and not np.abs(other.h).max() < _VAST * np.abs(here.h).max() + 1:
            continue
        if not abs(other.value - here.value) <= slack:
            if adds_atoms and not here.h.any():
                raise ObjectiveError(_IGNORES_WEIGHTS)
            raise ObjectiveError(
                f"{change} changed the objective from {here.value:.8g} to {other.value:.8g}, so it "
                "is not a function of the measure. Let atoms enter only through sums weighted by "
                "`weights`, such as `weights @ f(atoms)`."
                + _PENALISE * change.startswith("Splitting")
                + f" {_SOFTEN}" * (is_pairwise and not change.startswith("Reordering"))
            )


def _check_own_atoms(
    evaluate: _Evaluate, domain: Domain, atoms: Atoms, weights: Weights, size: int, slack: float
) -> None:
    """With several measures, J must not care where an atom is in one that it has no weight in."""
    if (is_read := domain.view.is_read(atoms)).all():
        return
    # Each is put on a true atom, where its trace of weight cannot matter.
    rows = is_read[:size].argmax(axis=0), size - 1 - is_read[:size][::-1].argmax(axis=0)
    places = (atoms[each, np.arange(domain.dim)] for each in rows)
    first, second = (evaluate(xp.where(is_read, atoms, x), weights).value for x in places)
    if abs(first - second) > slack:
        raise ObjectiveError(
            "The objective is not a function of the measures: it changed when atoms that have no "
            "weight in one of them were moved. Pair atoms[key] only with weights[key] of that key."
        )


def check_periodic(
    name: str,
    function: Callable[[Atoms], Float[Array, "n ..."]],
    domain: Domain,
    points: Atoms,
    noise: XpScalar = 0.0,
) -> None:
    """A function that is written without any jump must have none at the seam."""
    within, first, last = (finite_or_zero(function(x)) for x in (points, *domain.seam(points)))
    size = np.maximum(abs(within).max(axis=0), abs(first).max(axis=0))
    # Half the digits may be lost at a cusp, and more where the period lies far from the origin.
    if (abs(last - first) > eps() ** 0.25 * size + noise).any():
        raise ObjectiveError(
            f"{name} jumps where the domain wraps around, so it is not periodic as the domain is. "
            "Write it with the sine and cosine of 2π x / period, give Periodic that period, or use "
            "a Box."
        )


def _check_twins(
    evaluate: _Evaluate,
    domain: Domain,
    atoms: Atoms,
    weights: Weights,
    here: Gradient,
    slack: float,
) -> None:
    """As two halves of an atom come together, J must not move ever further from the whole's."""
    split, changes = _with_first_atom_split(weights), []
    for distance in _TWIN_DISTANCES_IN_FLOAT64 if is_double() else _TWIN_DISTANCES_IN_FLOAT32:
        twin = _shifted(domain, atoms[:1], distance * (atoms[1] - atoms[0]) / domain.unit)
        twins: XpArray = np.vstack([atoms[:-1], twin])
        changes.append(abs(evaluate(twins, split).value - here.value))
    if (np.diff(changes) > slack).all():
        raise ObjectiveError(f"The objective grows without bound as two atoms approach. {_SOFTEN}")


class _OnSegment(NamedTuple):
    """J and its slope, a share `t` of the way from some weights to others."""

    t: float
    value: float
    slope: float


def _trapezoid_error(a: _OnSegment, b: _OnSegment) -> float:
    return abs(b.value - a.value - (b.t - a.t) * (a.slope + b.slope) / 2)


def _check_weight_derivative(
    evaluate: _Evaluate, atoms: Atoms, start: Weights, end: Weights, noise: float
) -> None:
    """Compare J with its slope along a long segment, bisecting towards any disagreement.

    A small step would miss a staircase, whose slope really is zero almost everywhere.
    """

    def at(t: float) -> _OnSegment:
        gradient = evaluate(atoms, start + t * (end - start))
        return _OnSegment(t, float(gradient.value), float(gradient.h @ (end - start)))

    left, right = at(0), at(1)
    steepest = max(abs(left.slope), abs(right.slope))
    for _ in range(_BISECTIONS):
        length, error = right.t - left.t, _trapezoid_error(left, right)
        if not error > noise + _SLOPE_ERROR * length * steepest:
            return
        if error < _NEAR_ROUNDING * noise:
            break
        middle = at(left.t + length / 2)
        left, right = max((left, middle), (middle, right), key=lambda half: _trapezoid_error(*half))
    # At a kink the secant lies between the two slopes. At a jump or a wrong slope it does not.
    length, kink = right.t - left.t, abs(left.slope - right.slope)
    if _trapezoid_error(left, right) > noise + length * (kink + _SLOPE_ERROR * steepest):
        secant = (right.value - left.value) / length
        raise ObjectiveError(
            f"Finite differences contradict the objective's derivative in the weights: autodiff "
            f"gives {left.slope:.4g} and they give {secant:.4g}. Weights must "
            "not pass through searchsorted, argmax, a comparison, rounding or stop_gradient. Use a "
            "smooth form instead, such as the pinball loss for a quantile."
        )


def _shifted(domain: Domain, atoms: Atoms, direction: Float[Array, "n d"]) -> Atoms:
    moved = domain.retract(atoms + direction * domain.unit * domain.continuous)
    return moved.astype(real_dtype()).astype(float)  # As a kernel will see them.


def _check_atom_derivative(
    evaluate: _Evaluate, domain: Domain, atoms: Atoms, weights: Weights, noise: float
) -> None:
    """Jumps and flat stretches in x are allowed. A slope that is wrong at every scale is not."""
    aside, direction = np.random.default_rng(1).uniform(-1, 1, (2, *atoms.shape))
    atoms = _shifted(domain, atoms, _OFF_THE_CUSP * aside)
    here = evaluate(atoms, weights)

    def changes(length: float) -> tuple[float, float, float]:
        """The change in J, what its slopes predict, and how far the two ends' slopes disagree."""
        moved = _shifted(domain, atoms, length * direction)
        there = evaluate(moved, weights)
        first, last = (
            np.sum(at.slope * domain.displacement(atoms, moved), axis=1) for at in (here, there)
        )
        predicted, uncertainty = weights @ (first + last) / 2, weights @ abs(first - last)
        return float(there.value - here.value), float(predicted), float(uncertainty)

    def differ(change: float, predicted: float, uncertainty: float = 0) -> bool:
        allowed = _MOVING_MARGIN * noise + 2 * _SLOPE_ERROR * abs(predicted) + uncertainty
        return abs(change - predicted) > allowed

    ratios, lengths = [], _STEPS_IN_FLOAT64 if is_double() else _STEPS_IN_FLOAT32
    for change, predicted, uncertainty in map(changes, lengths):
        if not (predicted and differ(change, predicted, uncertainty)):
            return
        ratios.append(change / predicted)
    if np.ptp(ratios) < 2 * _SLOPE_ERROR * abs(ratios[-1] - 1):
        # A kernel may be far narrower than those steps, so the ratio must hold down to rounding.
        finer = np.geomspace(lengths[-1], eps(), _FINER_STEPS)[1:]
        for change, predicted, uncertainty in map(changes, finer):
            if not differ(ratios[-1] * predicted, predicted):
                break
            if not differ(change, predicted, uncertainty):
                return
        raise ObjectiveError(
            f"Finite differences contradict the objective's derivative in the atoms: they give "
            f"{ratios[-1]:.3g} times what autodiff does. Look for stop_gradient or a wrong "
            "custom derivative."
        )
