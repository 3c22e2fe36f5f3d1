"""`Expectation`, the objective that can only be sampled, and the checks on its sampler."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs import (
    UserArray,
    as_rows,
    is_traced,
    on_device,
    require_function,
    require_same_index,
    row_weights,
)
from .._inputs.working_precision import methods_in_float64
from .._numerics.kernels import Kernel
from .._numerics.lifting import Lifted
from .._numerics.programs import depends_on_input
from .._numerics.sequences import FIXED_SEED, Seed, key_of
from .composite import ObjectiveError
from .draws import BLOCK, SEEDS, Batches, DataSampler, Sample, Simulator, draw_block
from .parameters import lift_with

_BATCHES_COMPARED = 64
"""How many batches must be equal before a simulator is said to ignore its seed, since a batch of
rare events may well repeat."""


@methods_in_float64
class Expectation(eqx.Module):
    """The objective E `loss(atoms, weights, z, *args)` over draws `z = sample(key, *args)`.

    Args:
        loss: a function of the measure and one draw. A `Composite` without data is the fastest.
        sample: returns one draw, an array or a pytree of arrays, from a JAX key.
    """

    loss: Callable[..., Any]
    sample: Callable[..., PyTree] | Simulator

    def __init__(self, loss: Callable[..., Any], sample: Callable[..., PyTree] | Simulator):
        require_function("loss", loss, "loss(atoms, weights, z)")
        if not isinstance(sample, Simulator):
            require_function("sample", sample, "sample(key)")
        self.loss, self.sample = loss, sample

    @classmethod
    def from_batches(
        cls, loss: Callable[..., Any], draw: Callable[[int, int], PyTree]
    ) -> "Expectation":
        """For a simulator outside JAX: `draw(seed, n)` returns n draws, the same for one seed.

        Draws are the rows of a NumPy array, or of a tuple or dict of arrays.
        """
        require_function("draw", draw, "draw(seed, n)")
        return cls(loss, Simulator(draw))

    @classmethod
    def from_data(
        cls, loss: Callable[..., Any], data: PyTree, *, sample_weight: UserArray | None = None
    ) -> "Expectation":
        """For minibatches: a draw is a random row of `data`, an array or a pytree of arrays."""
        require_same_index(data=data, sample_weight=sample_weight)
        data, cumulative = as_rows("data", data), None
        if sample_weight is not None:
            size = len(jax.tree.leaves(data)[0])
            cumulative = on_device(
                row_weights("sample_weight", sample_weight, size, "data").cumsum()
            )
        return cls(loss, DataSampler(data, cumulative))


@Kernel
def _first_block(sampler: Lifted, sample: Sample) -> PyTree:
    return draw_block(sampler, sample, sample.start // BLOCK)[0]


def checked_sampler(
    expectation: Expectation, args: tuple[Any, ...], sample: Sample
) -> tuple[Lifted | Batches, PyTree]:
    """The sampler as a kernel takes it, once it is seen to be sound, and its first draws."""
    if isinstance(expectation.sample, Simulator):
        draws, name = _simulated(expectation.sample, sample), "draw(seed, n)"
        sampler = expectation.sample.batches()
    else:
        sampler, name = _pure(expectation.sample, args), "sample(key)"
        draws = _first_block(sampler, sample)
    if is_traced(draws):
        return sampler, draws
    draws = jax.device_get(draws)
    for column in jax.tree.leaves(draws):
        if np.isnan(column).any():
            raise ObjectiveError(
                f"{name} yields NaN, in {np.isnan(column).reshape(BLOCK, -1).any(axis=1).sum()} of "
                f"its first {BLOCK} draws. Look for the log or root of a negative number."
            )
    return sampler, draws


def _simulated(simulator: Simulator, sample: Sample) -> PyTree:
    def same(a: PyTree, b: PyTree) -> bool:
        return jax.tree.all(jax.tree.map(lambda x, y: np.array_equal(x, y, equal_nan=True), a, b))

    seed = 0 if is_traced(sample) else int(np.asarray(sample.seed)[0]) % SEEDS
    simulator.forget()
    first = simulator.batch(seed)
    simulator.forget()
    if not same(first, simulator.batch(seed)):
        raise ObjectiveError(
            "draw(seed, n) returns different draws for the same seed, so they cannot be replayed. "
            "Take all its randomness from np.random.default_rng(seed)."
        )
    if all(same(first, simulator.batch((seed + i) % SEEDS)) for i in range(1, _BATCHES_COMPARED)):
        raise ObjectiveError(
            "draw(seed, n) ignores its seed: it always returns the same draws. "
            "Take all its randomness from np.random.default_rng(seed)."
        )
    return first


def _pure(sampler: Callable[..., Any], args: tuple[Any, ...]) -> Lifted:
    def draw(args: tuple[Any, ...], seed: Seed) -> PyTree:
        return sampler(key_of(seed), *args)

    lifted, again = (lift_with(draw, args, FIXED_SEED) for _ in range(2))
    first, second = (
        ", ".join(f"{x.dtype}{list(x.shape)}" for x in jax.tree.leaves(each.result))
        for each in (lifted, again)
    )
    if first != second:
        raise ObjectiveError(
            f"sample(key) changes shape, from [{first}] to [{second}]. Pad its draws to one shape."
        )
    if not (isinstance(sampler, DataSampler) or depends_on_input(lifted.program, 0)):
        raise ObjectiveError(
            "sample(key) ignores its key, so every draw is the same. Draw with jax.random and that "
            "key. For a NumPy simulator, use Expectation.from_batches."
        )
    return lifted
