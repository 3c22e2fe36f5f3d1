"""Finding a jump or a kink that moves with the inputs, and that a derivative would therefore miss.

Autodiff holds the atoms still, and sees a comparison as a constant. That is wrong if an atom rests
on a *break* (a jump or a kink) that the inputs move, or if draws cross a jump as they change.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from .._domains import Domain
from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted, lift
from .._numerics.precision import eps, finite_or_zero
from .._numerics.programs import dependences
from .._numerics.switch import XpScalar, native, xp

Leaves = list[Float[Array, "..."]]

_BREAKING = {
    *("lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "rem"),
    *("argmax", "argmin", "sort", "searchsorted", "lt_to", "le_to"),
    *("abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sqrt"),
}
"""A root has a kink at zero, as in a distance."""
_NUDGE = 0.3
"""A power of the rounding error, in sizes of the domain. An atom is nearer than this to a break
that holds it."""
_STEPS = 7
"""Lengths of step in the inputs. Some will move a break past its atom, but not past the nudge."""
_RATIO = 8
"""Between one length and the next: enough to tell a fall by this from a fall by its square."""
_SLOWER_THAN_SMOOTH = 3
"""From one step to the next, a smooth second difference falls by the square of the ratio, and a
kink's by the ratio. A fall that is this many times too small shows a break."""
_OVER_THE_NUDGED = 4
"""A break is the atoms' own if its second difference is that many times any with them nudged."""
_CLEARANCE = 1 / 16
"""The slope at which a nudge along a break draws away from it, in case it curves."""
_ROUNDING_ERRORS = 32
"""In a second difference, before it counts."""
_STEPS_OF_INPUTS = 1e-2, 1e-3
"""Relative to each input. Dozens of draws cross a jump within the shorter."""
_STEPS_OF_ATOMS = 1e-3, 1e-4
"""Likewise, in sizes of the domain."""
_MISSED = 0.01
"""The share of a sampled derivative that may go unseen. Its sampling error is about as large."""
_LEAST_CHANGE = 1e-3
"""Of h: the least change in J that counts, when the inputs change by their own sizes."""
_FALLS = 4
"""A smooth secant's error falls by far more than this from the longer step to the shorter."""


def nudged(domain: Domain, points: Float[Array, "n d"]) -> Float[Array, "3 n d"]:
    """The points, and then the same a little to either side."""
    shift = eps() ** _NUDGE * _direction(points.shape, 0) * domain.unit * domain.continuous
    return xp.stack([points, domain.retract(points + shift), domain.retract(points - shift)])


def rests_on_a_moving_break(
    value: Callable[[Leaves, PyTree], Scalar],
    inputs: Leaves,
    places: PyTree,
    unit: XpScalar,
    noise: XpScalar,
) -> Bool[Array, ""] | bool:
    """Whether `value(inputs, place)` breaks as the inputs change, at the first of `nudged` places
    and at neither of the others. `unit` is the domain's size, and `noise` the value's rounding."""
    function = lift(value, inputs, jax.tree.map(lambda x: x[0], places), orders=0)
    if not _may_break(function, len(inputs), {"inputs", "places"}):
        return False
    # An input may be a scale, whose own size is its unit, or a place that happens to be near zero.
    directions = [
        _direction(x.shape, i) * xp.stack([abs(finite_or_zero(x)), unit * xp.isfinite(x)])
        for i, x in enumerate(native(inputs), 1)
    ]
    return _breaks_at_first_place(function, inputs, directions, places, noise)


def draws_cross_a_break(
    value: Callable[[Leaves, PyTree], Scalar],
    inputs: Leaves,
    place: PyTree,
    unit: XpScalar,
    size: XpScalar,
) -> Bool[Array, ""] | bool:
    """Whether a mean over fixed draws changes with the inputs in a way that its gradient misses.

    `size` is that of h.
    """
    function = lift(value, inputs, place)
    if not _may_break(function, len(inputs), {"inputs"}):
        return False
    direction = [
        _direction(x.shape, i) * xp.where(x == 0, unit, abs(finite_or_zero(x)))
        for i, x in enumerate(native(inputs), 1)
    ]
    return _strays_from_gradient(function, inputs, direction, place, size)


def _direction(shape: tuple[int, ...], seed: int) -> Float[np.ndarray, "..."]:
    """No entry is near zero, and no two are alike, so that their effects do not cancel."""
    rng = np.random.default_rng(seed)
    return rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape)


def _may_break(function: Lifted, inputs: int, needed: set[str]) -> bool:
    """Whether an operation that can break takes reals that depend on all that is `needed`."""
    program = function.program
    labels = [frozenset(["inputs" if i < inputs else "places"]) for i in range(len(program.inputs))]
    return any(
        needed <= frozenset[str]().union(*operands)
        and _is_real(equation.inputs[0].dtype)
        and (
            equation.name in _BREAKING
            or (equation.name == "convert_element_type" and not _is_real(equation.outputs[0].dtype))
        )
        for equation, operands, _ in dependences(program, labels)
    )


def _is_real(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _along(function: Lifted, inputs: Leaves, direction: Leaves, place: PyTree, t: Scalar) -> Scalar:
    moved = [(x + t * v).astype(x.dtype) for x, v in zip(inputs, direction, strict=True)]
    return function(moved, place)


@Kernel
def _breaks_at_first_place(
    function: Lifted, inputs: Leaves, directions: Leaves, places: PyTree, noise: Scalar
) -> Bool[Array, ""]:
    steps = eps() ** _NUDGE * float(_RATIO) ** (2 - np.arange(_STEPS))
    offsets = jnp.asarray(np.concatenate([[0], steps, -steps]))

    def second_differences(direction: Leaves, place: PyTree) -> Float[Array, " steps"]:
        values = jax.lax.map(functools.partial(_along, function, inputs, direction, place), offsets)
        differences = abs(values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0])
        return jnp.maximum(differences, _ROUNDING_ERRORS * (noise + eps() * abs(values[0])))

    def breaks(direction: Leaves) -> Bool[Array, ""]:
        own, *others = jax.lax.map(functools.partial(second_differences, direction), places)
        is_slow = own[1:] > _SLOWER_THAN_SMOOTH * own[:-1] / _RATIO**2
        return (is_slow & (own > _OVER_THE_NUDGED * jnp.maximum(*others))[1:]).any()

    return jax.lax.map(breaks, directions).any()


@Kernel
def _strays_from_gradient(
    function: Lifted, inputs: Leaves, direction: Leaves, place: PyTree, size: Scalar
) -> Bool[Array, ""]:
    along = functools.partial(_along, function, inputs, direction, place)
    return _secants_disagree(along, jax.grad(along)(0.0), _STEPS_OF_INPUTS, _LEAST_CHANGE * size)


def hides_curvature(
    slopes: Callable[[Float[Array, "n d"]], Float[Array, "n d"]],
    atoms: Float[Array, "n d"],
    unit: Float[Array, "n d"],
    size: Scalar,
) -> Bool[Array, ""]:
    """Whether the slopes of a mean over draws change at the draws' kinks, which autodiff misses.

    `unit` is the domain's size in each coordinate that slides, and `size` is that of h.
    """

    def along(t: Scalar) -> Float[Array, "n d"]:
        return unit * slopes(atoms + t * unit * _direction(atoms.shape, 0))

    derivative = jax.jvp(along, (0.0,), (1.0,))[1]
    return _secants_disagree(along, derivative, _STEPS_OF_ATOMS, _MISSED * size)


def rests_on_a_slant(
    probe: Callable[[Float[Array, "n d"]], tuple[Float[Array, " n"], Float[Array, "n d"]]],
    atoms: Float[Array, "n d"],
    slopes: Float[Array, "n d"],
    unit: Float[Array, "n d"],
) -> Bool[Array, ""]:
    """Whether an atom that is held in several coordinates could slide, as at a corner it cannot.

    `unit` is the domain's size in each coordinate that is held. `probe` gives the cost of mass at
    each atom, and its slope, which is normal to a break that the atom can slide along.
    """
    if atoms.shape[1] == 1:
        return jnp.array(False)

    def length(rows: Float[Array, "... d"]) -> Float[Array, "..."]:
        return jnp.linalg.norm(rows, axis=-1)

    steepness = length(slopes * unit)
    normal = finite_or_zero(slopes * unit / steepness[:, None])
    across = _direction(atoms.shape, 0) * (unit > 0)
    across -= normal * (across * normal).sum(axis=1, keepdims=True)
    is_held_twice = (unit > 0).sum(axis=1) > 1
    across = jnp.where(is_held_twice[:, None], across / length(across)[:, None], 0)
    nudge, sides = eps() ** _NUDGE, jnp.array([0, 1, -1])[:, None, None]
    costs, found = jax.lax.map(probe, atoms + nudge * unit * (_CLEARANCE * normal + sides * across))
    changes = jnp.maximum(abs(costs - costs[0]) / nudge, length((found - found[0]) * unit))
    return (is_held_twice & (changes.max(axis=0) < _CLEARANCE * steepness)).any()


def _secants_disagree(
    function: Callable[[Scalar], Float[Array, "..."]],
    derivative: Float[Array, "..."],
    steps: tuple[float, float],
    negligible: Scalar,
) -> Bool[Array, ""]:
    """Whether the secants about zero, over a longer step and a shorter, keep their distance from
    the derivative there."""
    lengths = jnp.array(steps)
    ends = jax.lax.map(function, jnp.append(lengths, -lengths)).reshape(2, 2, -1)
    secants = (ends[0] - ends[1]) / (2 * lengths[:, None])
    longer, shorter = abs(secants - derivative.ravel()).max(axis=1)
    return (_FALLS * shorter > longer) & (shorter > _MISSED * abs(derivative).max() + negligible)
