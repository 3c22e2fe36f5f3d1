"""The derivative of a mean response in its parameters, which may pass through an ODE solver.

It is part of the objective's value, so no later check of the solve would see it go wrong.
"""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._functionals import ObjectiveError
from ..._numerics.jax_internals import trace
from ..._numerics.kernels import Compiled
from ..._numerics.precision import eps
from ..._numerics.programs import calls, may_lack_a_mode

_STEP_EXPONENT = 1 / 5
"""A relative step is this power of eps, long enough to hide the jumps in a solver's error."""
_STENCIL_STEPS = np.array([-2, -1, 1, 2])
"""Where the central difference of fourth order evaluates the function, in steps."""
_STENCIL_WEIGHTS = np.array([1, -8, 8, -1]) / 12
"""The coefficients of the central difference of fourth order."""
_CHECKED_RUNS = 64
"""An adjoint is compared with finite differences at this many runs."""
_SLOPE_TOLERANCE = 0.05
"""A slope is wrong if it is off by more than this share of the largest in its parameter."""
_MOST_OUTLIERS = 2
"""This many runs may disagree, since a loose solver spoils a difference now and then."""


class _Linearised(Protocol):
    """Mean responses at a run and a value of θ, with their slopes found in two ways."""

    def means(self, x: Array, theta: Array) -> Float[Array, " r"]: ...

    def sensitivity(self, x: Array, theta: Array) -> Float[Array, "p r"]: ...

    def differences(self, x: Array, theta: Array) -> Float[Array, "p r"]: ...


def by_differences(function: Callable[[Array], Array], theta: Float[Array, " p"]) -> Array:
    steps = eps() ** _STEP_EXPONENT * (abs(theta) + (theta == 0))
    moved = theta + _STENCIL_STEPS[:, None, None] * jnp.diag(steps)
    return jax.vmap(jax.vmap(function, out_axes=-1), out_axes=-1)(moved) @ _STENCIL_WEIGHTS / steps


def jacobian(function: Callable[[Array], Any], theta: Float[Array, " p"]) -> Float[Array, "... p"]:
    """In reverse mode if there is one, since forward mode gives 0 · ∞ for `0 ** theta`."""
    traced, constants = trace(function, theta)
    program = traced.program(constants)

    def same(theta: Array) -> Array:
        return traced.evaluate(constants, theta)

    if not may_lack_a_mode(program):
        return jax.jacrev(same)(theta)
    # odeint has only an adjoint that integrates backwards, which is unstable where a state decays.
    for of_mode in () if calls(program, "odeint") else (jax.jacrev, jax.jacfwd):
        with contextlib.suppress(Exception):  # Each library refuses with an error of its own.
            derivative, read = trace(of_mode(same), theta)
            return derivative.evaluate(read, theta)
    return by_differences(same, theta)


def require_sound_adjoint(model: _Linearised, runs: np.ndarray, thetas: np.ndarray) -> None:
    """Raise if a solver's own derivative disagrees with differences of its solutions."""
    traced, constants = trace(model.means, runs[0], thetas[0])
    program = traced.program(constants)
    if not may_lack_a_mode(program) or calls(program, "odeint"):
        return

    def both(runs: Array, thetas: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda *at: (model.sensitivity(*at), model.differences(*at)))(runs, thetas)

    runs, thetas = runs[:_CHECKED_RUNS], np.resize(thetas, (_CHECKED_RUNS, thetas.shape[1]))
    given, seen = map(np.asarray, Compiled(both)(runs, thetas))
    seen_sizes = np.where(np.isfinite(seen), abs(seen), 0).max(axis=(0, 2), keepdims=True)
    is_wrong = (
        np.isfinite(seen) & (seen_sizes > 0) & ~(abs(given - seen) <= _SLOPE_TOLERANCE * seen_sizes)
    )
    if is_wrong.any(axis=(1, 2)).sum() > _MOST_OUTLIERS:
        at = tuple(np.argwhere(is_wrong)[0])
        raise ObjectiveError(
            f"At x = {runs[at[0]].tolist()}, autodiff gives the mean a slope of {given[at]:.4g} in "
            f"parameter {at[1]}, and finite differences give {seen[at]:.4g}. Tighten the solver's "
            "tolerances, and use no adjoint that integrates backwards: diffrax's default does not."
        )
