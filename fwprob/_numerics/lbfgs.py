"""L-BFGS's inverse Hessian, in the compact form of Byrd, Nocedal and Schnabel.

It takes five matrix products. The two loops in optax cost more than a gradient of most objectives.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from .precision import eps, tiny
from .switch import overwritten, put, triangular_solve, xp

_PAIRS = 16
"""Each costs two rows in the products below, which is little beside a gradient."""


class Memory(NamedTuple):
    """The last 15 moves, and the changes of gradient along them, each in a ring."""

    moves: Float[Array, "pairs n"]
    changes: Float[Array, "pairs n"]
    products: Float[Array, "pairs pairs"]
    """Of each move with each change that is no older."""
    scale: Float[Array, ""]
    stored: Int[Array, ""]
    """How many pairs have been stored. Setting it to zero forgets them."""

    @classmethod
    def empty(cls, n: int) -> "Memory":
        moves, changes = xp.zeros((2, _PAIRS, n))
        return cls(moves, changes, xp.zeros((_PAIRS, _PAIRS)), xp.ones(()), xp.zeros((), int))

    def after(self, move: Float[Array, " n"], change: Float[Array, " n"]) -> "Memory":
        """With this pair added, if it shows positive curvature. It uses up this memory."""
        curvature, squared, slot = move @ change, change @ change, self.stored % _PAIRS
        convex = curvature > eps() * xp.sqrt(squared * (move @ move)) + tiny()
        # A refused pair still takes the oldest one's slot, which `times_inverse` never reads.
        moves = overwritten(self.moves, slot, xp.where(convex, move, 0))
        changes = overwritten(self.changes, slot, xp.where(convex, change, 0))
        products = put(self.products, (slice(None), slot), moves @ changes[slot])
        scale = xp.where(convex, curvature / squared, self.scale)
        return Memory(moves, changes, products, scale, self.stored + convex)

    def times_inverse(self, gradient: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse Hessian times `gradient`, which an empty memory leaves as it is."""
        ages = xp.arange(_PAIRS - 1, 0, -1)
        order, known = (self.stored - ages) % _PAIRS, ages <= self.stored
        triangle = xp.where(
            known & known[:, None], self.products[order][:, order], xp.eye(len(ages))
        )
        scale = xp.where(self.stored > 0, self.scale, 1)

        def by_age(ring: Array, vector: Array) -> Array:
            return xp.where(known, (ring @ vector)[order], 0)

        def combined(ring: Array, coefficients: Array) -> Array:
            return xp.roll(xp.append(0, coefficients), self.stored) @ ring

        first = triangular_solve(triangle, by_age(self.moves, gradient))
        rest = scale * (gradient - combined(self.changes, first))
        right = xp.diag(triangle) * first - by_age(self.changes, rest)
        return rest + combined(self.moves, triangular_solve(triangle, right, transposed=True))
