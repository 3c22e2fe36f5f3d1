"""Sources of draws. Draw number i is a pure function of the seed and i, so none is ever kept."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from .._inputs import UserArray, count, real_dtype
from .._numerics.precision import is_double
from .._numerics.sequences import Seed, branch
from .._numerics.switch import XpScalar, xp

BLOCK = 1024
"""How many draws are made together, and asked of a simulator in one call."""
MOST_DRAWS = 2_000_000_000
"""The largest sample, since draws are numbered by signed 32-bit integers."""
SEEDS = 2**31
"""A simulator's seeds are below this, since every generator accepts those."""
_CACHE_BYTES = 2**25
"""The memory kept for a simulator's batches, beyond which the oldest must be drawn again."""


class Sample(NamedTuple):
    """The draws numbered from `start` up to `stop`."""

    seed: UInt32[Array, "2"]
    start: Int[Array, ""]
    stop: Int[Array, ""]

    @property
    def size(self) -> Int[Array, ""]:
        return self.stop - self.start


def sample_size(name: str, value: object) -> int:
    size = count(name, value)
    if size > MOST_DRAWS:
        raise ValueError(f"{name} can be at most {MOST_DRAWS:,}, but it is {size:,}.")
    return size


def first_draws(seed: Seed, size: XpScalar) -> Sample:
    # The search takes the branches from zero up.
    return Sample(branch(seed, -1), xp.int32(0), xp.asarray(size).astype(np.int32)[()])


def for_judging(seed: Seed) -> Seed:
    """Unrelated to that of a solve with the same key, whose draws flatter its own result."""
    return branch(seed, -2)


def for_restarting(seed: Seed, atoms: Float[Array, "n d"], weights: Float[Array, " n"]) -> Seed:
    """Unrelated to whichever seed this measure was fitted with."""
    words = xp.append(atoms, weights).astype(np.float32).view(np.uint32)
    return branch(
        branch(seed, -3),
        (words * xp.arange(1, 2 * len(words), 2, dtype=np.uint32)).sum(dtype=np.uint32),
    )


class DataSampler(eqx.Module):
    """Rows of a data set, with replacement."""

    data: PyTree
    cumulative: Float[Array, " N"] | None

    def __call__(self, key: PRNGKeyArray, *args: object) -> PyTree:
        if self.cumulative is None:
            row = jax.random.randint(key, (), 0, len(jax.tree.leaves(self.data)[0]), jnp.int32)
        else:
            level = (1 - jax.random.uniform(key)) * self.cumulative[-1]
            row = jnp.searchsorted(self.cumulative, level)
        return jax.tree.map(lambda column: column[row], self.data)


class Simulator:
    """Batches from outside JAX. A bounded cache spares it most of the replays."""

    def __init__(self, draw: Callable[[int, int], PyTree]):
        self.draw = draw
        self._is_double = is_double()
        self._cache: collections.OrderedDict[int, PyTree] = collections.OrderedDict()
        self._layout: PyTree = None

    def forget(self) -> None:
        """The simulator's own settings may have changed since the last solve."""
        self._cache.clear()
        self._is_double = is_double()
        self._layout = None

    def batch(self, seed: int) -> PyTree:
        if seed not in self._cache:
            with jax.enable_x64(self._is_double):  # A callback may run on another thread.
                self._cache[seed] = batch = self._checked(self.draw(seed, BLOCK))
            if len(self._cache) * sum(a.nbytes for a in jax.tree.leaves(batch)) > _CACHE_BYTES:
                self._cache.popitem(last=False)
            return batch
        return self._cache[seed]

    def _checked(self, batch: PyTree) -> PyTree:
        def convert(values: UserArray) -> np.ndarray:
            array = np.array(values)
            if array.shape[:1] != (BLOCK,) or array.dtype.kind not in "biuf":
                raise ValueError(
                    f"draw(seed, {BLOCK}) must return numeric arrays of {BLOCK} rows, but one has "
                    f"shape {array.shape} and dtype {array.dtype}."
                )
            is_float = array.dtype.kind == "f"
            return array.astype(
                real_dtype() if is_float else jax.dtypes.canonicalize_dtype(array.dtype)
            )

        batch = jax.tree.map(convert, batch, is_leaf=lambda node: isinstance(node, list))
        layout = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), batch)
        self._layout = layout if self._layout is None else self._layout
        if layout != self._layout:
            raise ValueError(
                f"draw(seed, n) changed shape or type, from {self._layout} to {layout}. "
                "Pad its draws to one shape."
            )
        return batch

    def batches(self) -> "Batches":
        shapes, structure = jax.tree.flatten(self._layout)
        return Batches(self, structure, tuple(shapes))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Batches:
    """A simulator as a kernel sees it. Compiled code calls back, so it depends on shapes alone."""

    simulator: Simulator
    structure: Any
    """A `PyTreeDef`, which type checkers do not accept as a type."""
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    def block(self, seed: UInt32[Array, "2"], index: Int[Array, ""]) -> PyTree:
        number = (seed[0] + index.astype(jnp.uint32)) % np.uint32(SEEDS)

        def drawn(number: UInt32[Array, ""]) -> list[np.ndarray]:
            return jax.tree.leaves(self.simulator.batch(int(number)))

        found = jax.pure_callback(drawn, list(self.shapes), number, vmap_method="sequential")
        return self.structure.unflatten(found)


def draw_block(
    sampler: Callable[[Seed], PyTree] | Batches, sample: Sample, index: Int[Array, ""]
) -> tuple[PyTree, Bool[Array, " b"]]:
    """One block of draws, and which are in the sample. The others repeat one that is."""
    numbers = index * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)
    inside = jnp.clip(numbers, sample.start, sample.stop - 1)
    if isinstance(sampler, Batches):
        batch = sampler.block(sample.seed, index)
        return jax.tree.map(lambda rows: rows[inside % BLOCK], batch), inside == numbers
    # Consecutive keys give independent streams, as consecutive seeds do.
    words = sample.seed + jnp.stack([0 * inside, inside], axis=1).astype(jnp.uint32)
    return jax.vmap(sampler)(words), inside == numbers
