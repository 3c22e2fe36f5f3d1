"""Projected descent on h from many starts at once, in coordinates scaled to the domain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from .._derivatives import Influence
from .._domains import Domain
from .._numerics import eps_of, finite_or_zero, low_discrepancy, select, tiny_of
from .screening import Minima, nan_to_inf

_POLLS_WITHOUT_GAIN = 40


class Precision(NamedTuple):
    """How far above a minimum of h a descent may stop. Either suffices."""

    absolute: Scalar
    relative: Scalar
    """To the minimum's depth."""


class _Walker(NamedTuple):
    """One start. Slopes and lengths are in scaled coordinates."""

    point: Float[Array, "... d"]
    value: Float[Array, "..."]
    slope: Float[Array, "... d"]
    best_point: Float[Array, "... d"]
    best_value: Float[Array, "..."]
    ceiling: Float[Array, "..."]
    """Trials up to this value are accepted: spectral steps need to climb now and then."""
    rate: Float[Array, "..."]
    radius: Float[Array, "..."]
    failures: Int[Array, "..."]
    small_steps: Int[Array, "..."]


def _is_flat(walker: _Walker) -> Bool[Array, "..."]:
    return jnp.abs(walker.slope).max(axis=-1) < tiny_of(walker.slope)


def _advance(
    walker: _Walker,
    trial: _Walker,
    move: Float[Array, " d"],
    polled: Bool[Array, ""],
    precision: Precision,
) -> _Walker:
    """Accept or reject one trial, and choose the next length by Barzilai and Borwein's rule."""
    tiny, first = tiny_of(move), jnp.isinf(walker.value)
    accepted = trial.value <= jnp.where(polled, walker.value, walker.ceiling)
    gained = trial.value < walker.best_value
    squared, bend = jnp.sum(move**2), jnp.sum(move * (trial.slope - walker.slope))
    promised = -jnp.sum(move * walker.slope)
    taken = squared / jnp.maximum(promised, tiny)  # The rate, less what projection cut off.
    spectral = jnp.where(bend > 0, squared / bend, 4 * taken)
    rate = jnp.where(accepted, spectral, jnp.clip(spectral, 0.1 * taken, 0.5 * taken))
    rate = jnp.where(accepted | (bend > 0), rate, 0.5 * taken)

    new = select(accepted, trial, walker)
    steepness = jnp.maximum(jnp.abs(new.slope).max(), tiny)
    restart = first | (polled & accepted) | (squared == 0)
    rate = jnp.where(restart, walker.radius / steepness, jnp.where(polled, walker.rate, rate))
    # Above zero a minimum does not touch the gap, so it need not be located well.
    relative = jnp.where(new.value > 0, 1e-3, -jnp.maximum(precision.relative, eps_of(move) ** 0.5))
    enough = jnp.maximum(precision.absolute, relative * new.value)
    remaining = promised * jnp.where(accepted & (squared > 0), jnp.maximum(1, rate / taken), 1)
    small = (remaining <= enough) & ((bend > 0) | ~accepted | (squared == 0)) & ~first
    on_smooth_minimum = _is_flat(walker) & ~_is_flat(trial) & ~accepted
    radius = jnp.where(
        _is_flat(walker), jnp.where(gained, 2, 0.85) * walker.radius, 2 * squared**0.5
    )
    return _Walker(
        new.point,
        new.value,
        new.slope,
        *select(gained, (trial.point, trial.value), (walker.best_point, walker.best_value)),
        ceiling=jnp.where(first | (len(move) == 1), new.value, (walker.ceiling + new.value) / 2),
        rate=jnp.minimum(rate, 100 / steepness),
        radius=jnp.where(
            first | (polled & ~_is_flat(walker)), walker.radius, jnp.minimum(radius, 1)
        ),
        failures=jnp.where(gained, 0, walker.failures + 1),
        small_steps=jnp.where(
            polled,
            walker.small_steps + on_smooth_minimum,
            jnp.where(small, walker.small_steps + 1, 0),
        ),
    )


def descend(
    h: Influence,
    domain: Domain,
    starts: Float[Array, "b d"],
    spacing: Float[Array, " b"],
    key: PRNGKeyArray,
    precision: Precision,
    patient: Bool[Array, ""],
    max_iterations: int,
) -> Minima:
    """Gradient steps that need no learning rate, and random polls where h is flat or jumps.

    Stops when each start has located its minimum to `precision` in h. Unless `patient`, it does
    not wait for the slowest few.
    """
    count, dim = starts.shape
    unit = domain.unit
    movable = unit * domain.continuous
    polls = (2 * low_discrepancy(key, max_iterations, dim) - 1) * movable

    def settled(walkers: _Walker) -> Bool[Array, " b"]:
        located = walkers.small_steps >= (1 if dim == 1 else 3)
        return located | (walkers.failures >= _POLLS_WITHOUT_GAIN)

    def unfinished(carry: tuple[Array, _Walker, Array]) -> Bool[Array, ""]:
        iteration, walkers, _ = carry
        best, flat = jnp.argmin(walkers.best_value), _is_flat(walkers)
        # A start on a far tail of a smooth h is flat too, and is not worth polling for.
        busy = ~settled(walkers) & (~flat | flat[best])
        stragglers = jnp.where(patient, 0, count // 8)
        hurried = ~patient & (iteration >= 24) & ~busy[best]
        return (iteration < max_iterations) & ~hurried & (busy[best] | (busy.sum() > stragglers))

    def iterate(carry: tuple[Array, _Walker, Array]) -> tuple[Array, _Walker, Array]:
        iteration, walkers, saw_nan = carry
        polled = _is_flat(walkers) | ((walkers.failures >= 3) & (iteration % 2 == 0))
        step = select(
            polled,
            walkers.radius[:, None] * polls[iteration] * (iteration > 0),
            -walkers.rate[:, None] * walkers.slope * unit,
        )
        points = domain.retract(walkers.point + step)
        values, slopes = h.with_slope(points)
        trials = walkers._replace(
            point=points, value=nan_to_inf(values), slope=finite_or_zero(slopes * movable)
        )
        moves = (points - walkers.point) / unit
        advanced = jax.vmap(_advance, (0, 0, 0, 0, None))(walkers, trials, moves, polled, precision)
        advanced = advanced._replace(
            small_steps=jnp.where(settled(walkers), walkers.small_steps, advanced.small_steps)
        )
        return iteration + 1, advanced, saw_nan | jnp.isnan(values).any()

    infinite, none = jnp.full(count, jnp.inf), jnp.zeros(count, int)
    radius = jnp.maximum(spacing / 2, 1e-4 * spacing.max())
    walkers = _Walker(
        starts,
        infinite,
        jnp.zeros_like(starts),
        starts,
        infinite,
        infinite,
        radius,
        radius,
        none,
        none,
    )
    _, walkers, saw_nan = jax.lax.while_loop(
        unfinished, iterate, (jnp.zeros((), int), walkers, jnp.array(False))
    )
    return Minima(walkers.best_point, walkers.best_value, saw_nan)


def descend_with(
    optimizer: optax.GradientTransformation,
    h: Influence,
    domain: Domain,
    starts: Float[Array, "b d"],
    iterations: int,
) -> Minima:
    """Run one copy of an optax optimiser from each start, projecting after every update."""
    optimizer, unit = optax.with_extra_args_support(optimizer), domain.unit

    def update(scaled: Array, value: Scalar, slope: Array, state: Any) -> tuple[Any, Any]:
        def value_fn(scaled: Array) -> Scalar:
            return h(domain.retract(scaled[None] * unit))[0]

        return optimizer.update(slope, state, scaled, value=value, grad=slope, value_fn=value_fn)

    def iterate(_: Array, carry: tuple[Array, Any, Minima]) -> tuple[Array, Any, Minima]:
        points, states, best = carry
        values, slopes = h.with_slope(points)
        best = best.lowered(points, values)
        slopes = finite_or_zero(slopes * unit * domain.continuous)
        steps, states = jax.vmap(update)(points / unit, values, slopes, states)
        points = domain.retract(points + finite_or_zero(steps * unit))
        return points, states, best

    nothing = Minima(starts, jnp.full(len(starts), jnp.inf), jnp.array(False))
    carry = starts, jax.vmap(optimizer.init)(starts / unit), nothing
    return jax.lax.fori_loop(0, iterations, iterate, carry)[2]
