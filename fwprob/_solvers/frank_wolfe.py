"""The plain recursion μ ← (1 − η) μ + η δₓ, with x the lowest point of h."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, Scalar

from .._columns import positive_number
from .._inputs import count, require
from .._numerics import eps_of
from .._oracles import Multistart, Oracle, as_oracle
from .._problem import Problem
from .base import Solver
from .sampling import SampleRule, read_sample_rule, tabulate
from .state import State, moved_to

_LINE_SEARCH = "line_search"
_DIAMETER = 2
"""Of the probability measures, in the L¹ norm."""


def _harmonic(k: Array) -> Scalar:
    return 2 / (k + 2.0)


class FrankWolfe(Solver):
    """Move a share η of the mass to the lowest point of h at each step.

    Args:
        step: η. By default 2/(k + 2). Otherwise a number in (0, 1], `"line_search"`, or a function
            of k = 0, 1, …, such as an optax schedule. η is halved while it would make J infinite.
        oracle: the search, as for `FullyCorrective`.
        max_atoms: a fixed capacity, as for `FullyCorrective`.
        samples: for an `Expectation`, the size of each step's sample: a number, or a function of k
            such as `lambda k: (k + 2) ** 2`. By default it grows when noise hides the gap.
    """

    rule: Any = eqx.field(static=True)
    oracle: Oracle
    max_atoms: int | None = eqx.field(static=True)
    samples: SampleRule = eqx.field(static=True)

    def __init__(
        self,
        step: Any = None,
        oracle: Any = None,
        max_atoms: int | None = None,
        *,
        samples: Any = None,
    ):
        if step is None or step == "2/(k+2)":
            step = _harmonic
        elif callable(step):
            steps = tabulate("step", step)
            require(
                "step", steps, (steps >= 0) & (steps <= 1), "lie in [0, 1]", "Correct the schedule."
            )
        elif step != _LINE_SEARCH and not (isinstance(step, numbers.Real) and 0 < float(step) <= 1):
            raise ValueError(
                f'step must be a number in (0, 1], "{_LINE_SEARCH}" or a schedule, not {step!r}.'
            )
        self.rule, self.oracle, self.samples = step, as_oracle(oracle), read_sample_rule(samples)
        self.max_atoms = None if max_atoms is None else count("max_atoms", max_atoms)

    @staticmethod
    def fixed_step(
        step: float, *, smoothness: float, noise: float, max_atoms: int | None = None
    ) -> "FrankWolfe":
        """A fixed step η, with the sample size and search tolerance that bring E J − J* to L R² η.

        Args:
            step: η, in (0, 1].
            smoothness: L, the Lipschitz constant of h in the L¹ norm, in which R = 2.
            noise: c₀, a bound on √m times the expected largest error in h from m draws.
            max_atoms: as for `FrankWolfe`.
        """
        eta, L = (
            float(positive_number("step", step)),
            float(positive_number("smoothness", smoothness)),
        )
        samples = math.ceil((4 * positive_number("noise", noise) / (L * _DIAMETER * eta)) ** 2)
        search = Multistart(tolerance=L * _DIAMETER**2 * eta / 4)
        return FrankWolfe(eta, search, max_atoms, samples=samples)

    @staticmethod
    def nonconvex(
        steps: int, *, smoothness: float, excess: float, max_atoms: int | None = None
    ) -> "FrankWolfe":
        """T steps of T draws each, returning a random iterate, whose mean gap is of order 1/√T.

        Args:
            steps: T.
            smoothness: L, as for `fixed_step`.
            excess: a bound on J − J* at the start.
            max_atoms: as for `FrankWolfe`.
        """
        steps = count("steps", steps)
        ratio = positive_number("excess", excess) / positive_number("smoothness", smoothness)
        step = min(math.sqrt(2 * ratio / (_DIAMETER**2 * steps)), 1.0)
        return _NonConvex(step, steps, max_atoms)

    def update(self, problem: Problem, state: State) -> State:
        derivatives, lowest = problem.derivatives(state.surrogate), state.minima[0]
        eps = eps_of(lowest)
        # A point that the search cannot tell from an atom is that atom.
        distances = jnp.max(jnp.abs(state.atoms - lowest) / problem.domain.unit, axis=1)
        nearest = jnp.argmin(distances)
        known = (distances[nearest] <= eps**0.5) & (
            state.atom_h[nearest] <= state.minima_h[0] + 0.01 * state.tol + state.h_noise
        )
        full = state.live.all()
        slot = jnp.where(
            full, jnp.argmin(state.atom_h), jnp.where(known, nearest, state.live.sum())
        )
        vertex = jnp.arange(len(state.live)) == slot
        atoms = jnp.where((vertex & ~state.live)[:, None], lowest, state.atoms)

        def mixture(eta: Scalar) -> Array:
            return (1 - eta) * state.weights + eta * vertex

        def slope(eta: Scalar) -> Scalar:
            """dJ/dη, and NaN where J is not finite."""
            gradient = derivatives.gradient(atoms, mixture(eta))
            rate = jnp.sum(gradient.h * (vertex - state.weights))
            return jnp.where(jnp.isfinite(gradient.value), rate, jnp.nan)

        if self.rule == _LINE_SEARCH:
            eta = _bisect(slope)
        else:
            eta = self.rule(state.steps) if callable(self.rule) else self.rule
            # A singular matrix can leave J finite by rounding, but not its slope moderate.
            wall = jnp.maximum(state.depth, problem.typical) * 0.01 / eps
            eta = _halve_until(
                lambda eta: slope(eta) <= wall, jnp.clip(jnp.asarray(eta, float), 0, 1)
            )
        weights = mixture(eta)
        return moved_to(state, atoms, weights, weights > 0)

    def _first_capacity(self, size: int) -> int:
        return max(super()._first_capacity(size), 64)


class _NonConvex(FrankWolfe):
    def __init__(self, step: float, steps: int, max_atoms: int | None):
        super().__init__(step, max_atoms=max_atoms, samples=steps)

    @property
    def default_max_steps(self) -> int:
        assert isinstance(self.samples, int)
        return self.samples

    def chosen_step(self, key: PRNGKeyArray, steps: int) -> Any:
        return jax.random.randint(jax.random.fold_in(key, 11), (), 0, max(steps, 1))


def _halve_until(acceptable: Callable[[Scalar], Array], eta: Scalar) -> Scalar:
    eta = jax.lax.while_loop(lambda eta: ~acceptable(eta) & (eta > 1e-12), lambda eta: eta / 2, eta)
    return jnp.where(eta > 1e-12, eta, 0)


def _bisect(slope: Callable[[Scalar], Scalar]) -> Scalar:
    """The η in [0, 1] at which the slope turns positive, to a relative error of 1e-4."""

    def narrow(bracket: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        low, high, eta = bracket
        falling = slope(eta) <= 0
        low, high = jnp.where(falling, eta, low), jnp.where(falling, high, eta)
        return low, high, jnp.where(low > 0, jnp.sqrt(low * high), high / 16)

    def wide(bracket: tuple[Scalar, Scalar, Scalar]) -> Array:
        low, high, _ = bracket
        return (high - low > 1e-4 * high) & (high > eps_of(high))

    return jax.lax.while_loop(wide, narrow, (jnp.zeros(()), jnp.ones(()), jnp.ones(())))[0]
