"""The corrective half of a step: optimising over the live atoms, some of them still empty."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from .._capacity import on_fewest_slots, smaller_capacities
from .._derivatives import Atoms, Gradient, Tabulated, Weights, tabulate
from .._numerics import select, squared_distances
from .faces import pinned_at_jumps
from .line_search import Iterate, Setting
from .merge import merge
from .newton import newton
from .quasi_newton import quasi_newton

_NEIGHBOURS = 120


def reweight(setting: Setting, atoms: Atoms, weights: Weights, gap: Scalar) -> Weights:
    """The best weights for these atoms."""
    return _settle(setting, _seed(setting, atoms, weights, gap, not _affords_newton(setting)))


def nudge(setting: Setting, atoms: Atoms, weights: Weights, gap: Scalar) -> Weights:
    """`reweight` when one atom has joined many. So small a change needs no large Hessian."""

    def among_first(k: int) -> Weights:
        few = quick = setting._replace(live=setting.live[:k], movable=setting.movable[:k])
        x, w = atoms[:k], weights[:k]
        if (table := tabulate(few.derivatives, x, w)) is not None:
            w, live = _reweight_neighbours(few, table, x, w, gap)
            quick = few._replace(derivatives=table, live=live)
        at = quasi_newton(quick, _seed(quick, x, w, gap, True), False, 200)
        settles = _affords_newton(few) and (table is None or k <= 512)
        return weights.at[:k].set(_settle(few, at) if settles else _without_specks(few, at))

    return on_fewest_slots(among_first, setting.live, smaller_capacities(len(weights)))


def _reweight_neighbours(
    setting: Setting, table: Tabulated, atoms: Atoms, weights: Weights, gap: Scalar
) -> tuple[Weights, Bool[Array, " n"]]:
    """Newton's method on the newcomers and the atoms nearest them. Also says which stay live.

    A newcomer mostly replaces a near twin, along a curved valley in which L-BFGS would crawl.
    """
    empty, scaled = setting.live & (weights == 0), (atoms - atoms[0]) / setting.domain.unit
    newest = jnp.argsort(empty)[-4:]
    distances = jnp.where(empty[newest], squared_distances(scaled, scaled[newest]), jnp.inf)
    block = jnp.lexsort((distances.min(axis=1), ~setting.live))[:_NEIGHBOURS]
    mass, live = weights[block].sum(), setting.live[block]
    local = setting._replace(
        derivatives=table.among(block, weights),
        live=live,
        movable=setting.movable[block],
        target=mass * setting.target,
    )
    shares = reweight(local, atoms[block], weights[block] / mass, gap)
    shares = jnp.where(mass > 0, shares, 0)
    stays = (shares > 0) | (live & (mass == 0))
    return weights.at[block].set(mass * shares), setting.live.at[block].set(stays)


def slide_and_reweight(
    setting: Setting, atoms: Atoms, weights: Weights, gap: Scalar, resolution: Scalar
) -> tuple[Atoms, Weights]:
    """Optimise positions and weights, and merge atoms that h cannot tell apart at `resolution`."""
    n, d = atoms.shape
    jointly = n * (d + 1) <= setting.derivatives.traits.joint_limit
    at = _seed(setting, atoms, weights, gap, not jointly)
    setting = pinned_at_jumps(setting, at)
    at = at._replace(gradient=at.gradient._replace(slope=at.gradient.slope * setting.movable))
    if jointly:
        return merge(setting._replace(target=resolution), newton(setting, at, True, 30))
    # Where re-weighting and searching are cheap, it pays to return to them sooner.
    at = quasi_newton(setting, at, True, 40 if n <= 256 else 100)
    atoms, weights = merge(setting._replace(target=resolution), at)
    # With h zero on the atoms, the gap is of second order in the error of their positions.
    setting = setting._replace(live=(weights > 0) | (setting.live & (at.weights == 0)))
    return atoms, _settle(setting, setting.evaluate(atoms, weights))


def _affords_newton(setting: Setting) -> bool:
    return len(setting.live) <= setting.derivatives.traits.weights_limit


def _settle(setting: Setting, at: Iterate) -> Weights:
    if _affords_newton(setting):
        return _without_specks(setting, newton(setting, at, False, 30))
    return _without_specks(setting, quasi_newton(setting, at, False, 200))


def _without_specks(setting: Setting, at: Iterate) -> Weights:
    """L-BFGS leaves specks of weight where Newton's method leaves zeros."""
    negligible = at.weights * setting.h_size < 1e-3 * setting.value_noise
    return jnp.where(negligible & (at.gradient.h > setting.target), 0, at.weights)


def _seed(setting: Setting, atoms: Atoms, weights: Weights, gap: Scalar, always: bool) -> Iterate:
    """Give the empty live atoms an equal share of mass, as large as lowers J.

    From zero, Newton's method can only double the weight of an atom that some observation badly
    needs, and L-BFGS in √w cannot start at all.
    """
    empty = setting.live & (weights == 0)
    newcomers = empty / jnp.maximum(empty.sum(), 1)
    needed = empty.any() & (always | (gap > setting.h_size))

    def attempt(carry: tuple[Array, Iterate, Array]) -> tuple[Array, Iterate, Array]:
        trial, unseeded, _ = carry
        share = jnp.where(trial == 0, 0, empty.sum() / setting.live.sum() * 0.125 ** (trial - 1.0))
        seeded = setting.evaluate(atoms, (1 - share) * weights + share * newcomers)
        lower = seeded.gradient.value <= unseeded.gradient.value + setting.value_noise
        keep = (trial == 0) | lower
        return trial + 1, select(keep, seeded, unseeded), jnp.where(trial == 0, ~needed, lower)

    blank = Iterate(atoms, weights, Gradient(jnp.zeros(()), weights, atoms))
    first = jnp.zeros((), int), blank, jnp.array(False)
    return jax.lax.while_loop(lambda c: ~c[2] & (c[0] < 14), attempt, first)[1]
