"""The corrective half of a step: optimising over the live atoms, some of them still empty."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from .._derivatives import Atoms, Gradient, Weights
from .._numerics import select
from .faces import pinned_at_jumps
from .line_search import Iterate, Setting
from .merge import merge
from .newton import newton
from .quasi_newton import quasi_newton


def reweight(setting: Setting, atoms: Atoms, weights: Weights, gap: Scalar) -> Weights:
    """The best weights for these atoms."""
    return _settle(setting, _seed(setting, atoms, weights, gap, not _affords_newton(setting)))


def nudge(setting: Setting, atoms: Atoms, weights: Weights, gap: Scalar) -> Weights:
    """`reweight` when one atom has joined many. So small a change rarely needs a Hessian."""
    quick = setting._replace(derivatives=setting.derivatives.tabulated(atoms, weights))
    at = quasi_newton(quick, _seed(quick, atoms, weights, gap, True), False, 200)
    return _settle(setting, at) if _affords_newton(setting) else _without_specks(setting, at)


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
