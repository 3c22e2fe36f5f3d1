"""First derivatives by whichever means a function allows.

An ODE solver has reverse mode or forward mode, seldom both and never a cheap second order. A call
to code outside JAX has neither.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .lifting import Lifted
from .precision import eps
from .programs import all_equations
from .switch import XpArray, xp

_NEAR_ZERO = 1e-2
"""Within this share of an axis's width from zero, a coordinate's size says nothing of a step's."""


class Mode(enum.Enum):
    FORWARD = enum.auto()
    REVERSE = enum.auto()
    DIFFERENCES = enum.auto()


class Stencil(NamedTuple):
    """Steps for differences. They lead towards the centre, so a solver never leaves its box."""

    centre: Float[Array, " d"]
    shortest: Float[Array, " d"]
    longest: Float[Array, " d"]
    """Bounds on the length to which a step is relative."""

    @classmethod
    def within(cls, lower: XpArray, upper: XpArray, slides: XpArray) -> "Stencil":
        width = (upper - lower) * slides
        return cls((lower + upper) / 2, _NEAR_ZERO * width * (lower * upper <= 0), width)

    @classmethod
    def unbounded(cls, dim: int) -> "Stencil":
        return cls(xp.full(dim, xp.inf), xp.full(dim, _NEAR_ZERO), xp.full(dim, xp.inf))

    def steps(self, x: Float[Array, "... d"], power: float) -> Float[Array, "... d"]:
        """Along each axis, of the rounding error to this power. Zero on one that cannot slide."""
        lengths = eps() ** power * xp.clip(abs(x), self.shortest, self.longest)
        return xp.where(x <= self.centre, lengths, -lengths)


def one_sided(near: Array, far: Array, step: XpArray) -> Array:
    """The derivative, to second order, from the rises over one step and over two."""
    return (2 * near - far / 2) / xp.where(step == 0, 1, step)


def value_and_jacobian(
    function: Callable[[Array], Array], x: Float[Array, " d"], mode: Mode, stencil: Stencil | None
) -> tuple[Float[Array, "..."], Float[Array, "... d"]]:
    """The result holds the function only once, since each copy of a solver is compiled anew."""
    if mode is not Mode.DIFFERENCES:
        of_mode = jax.jacfwd if mode is Mode.FORWARD else jax.jacrev
        return of_mode(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1]
    steps = (stencil or Stencil.unbounded(len(x))).steps(x, 1 / 3)
    moves = jnp.concatenate([0 * x[None], jnp.diag(steps), 2 * jnp.diag(steps)])
    values = jax.vmap(function, out_axes=-1)(x + moves)
    here, near, far = jnp.split(values, [1, 1 + len(x)], axis=-1)
    return here[..., 0], one_sided(near - here, far - here, steps)


def if_possible(derivative: Callable[[], Lifted]) -> Lifted | None:
    try:
        lifted = derivative()
    except Exception:  # Each library refuses a mode with an error of its own.
        return None
    equations = all_equations(lifted.program)
    return None if any(equation.lacks_rule for equation in equations) else lifted
