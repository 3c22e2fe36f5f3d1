"""The sampling variances of a likelihood's parameters: the Hessian's, or else by resampling."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, PyTree, Scalar

from .._approximations.profile import knowing, profile_of, size_of_profile, with_units
from .._domains import DomainLike
from .._functionals import Atoms, Functional, Weights
from .._functionals.blocks import num_rows
from .._functionals.row_mean import RowMean
from .._inputs import as_key, on_device
from .._measure import Measure
from .._numerics.sequences import FIXED_SEED, seed_of
from .._numerics.settings import solver_settings
from .._problem import Constraint, Moment, Problem
from .._solvers import Recursion, Solver, recursion_of
from .._state import State
from .rough_fits import RoughFits, params_of, quick_recursion
from .survey import Survey, survey

_RESAMPLES = 24
"""A standard error is then known to about a seventh, which costs its interval 1% of coverage."""
_SUBSAMPLE = 0.5
"""The size of a resample, beside that of the data. Whole resamples share too much of a deep well
that the data have by chance, which is why the m-out-of-n bootstrap suits an irregular estimate."""
_JAGGED_SHARE = 0.8
"""Of the variance over resamples, that over whole samples. Along a smooth line it is `_SUBSAMPLE`,
but the scatter between wells falls more slowly. `benchmarks.coverage` calibrates it."""

Vector = Float[np.ndarray, " k"]
Matrix = Float[np.ndarray, "k k"]
Table = Float[np.ndarray, "rows observations"]


class Likelihood(Protocol):
    """A `Composite` that is the mean over some observations of their negative log-likelihoods."""

    def __call__(self, atoms: Atoms, weights: Weights, *args: PyTree) -> Scalar: ...

    def reweighted_rows(
        self, rows: PyTree, draw: Callable[[Table], Table]
    ) -> tuple[PyTree, np.ndarray | None]:
        """The rows with each weight times its `draw(weights)`, and a factor for each row's loss if
        they hold no weights."""
        ...


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """What a solve was given besides its objective. It compares by identity, to be static."""

    domain: DomainLike
    solver: Solver
    args: tuple[Any, ...]
    constraints: Sequence[Moment | Constraint]

    @solver_settings()
    def variances(
        self, model: Likelihood, measure: Measure, params: PyTree, hessian: Matrix, diagonal: Vector
    ) -> Vector:
        """From the profile's Hessian and the diagonal of its inverse. They are infinite for the
        parameters that are not identified."""
        problem = Problem(
            model,
            self.domain,
            args=self.args,
            params=params,
            constraints=self.constraints,
            max_atoms=self.solver.max_atoms,
        )
        recursion = quick_recursion(recursion_of(self.solver, problem))
        optimum = _state_at(recursion, measure, hessian, diagonal)
        fits = RoughFits(recursion, optimum)
        seen, from_hessian = survey(fits, optimum, looks_beyond=False), fits.unit * diagonal
        if not seen.is_jagged.any():
            return from_hessian
        shares = np.where(seen.is_jagged, _JAGGED_SHARE, _SUBSAMPLE)
        resampled = shares * _resampled_variances(model, fits, seen)
        # Jumps between the wells can only add to the scatter within one.
        return np.maximum(resampled, from_hessian)


def _state_at(recursion: Recursion, measure: Measure, hessian: Matrix, diagonal: Vector) -> State:
    """A solution as a state again, without measuring its Hessian a second time."""
    problem, seed = recursion.problem, seed_of(as_key(None))
    state = with_units(problem, recursion.planning(confirms=False).first(measure, seed))[0]
    units = profile_of(state).units
    model = hessian * np.outer(units, units) / size_of_profile(problem, state)
    profile = profile_of(state)._replace(model=model, hessian=hessian, variances=diagonal)
    return knowing(state, profile)


def _resampled_variances(model: Likelihood, fits: RoughFits, seen: Survey) -> Vector:
    """The mean square of the estimate's change when the observations are weighted at random.

    A refit that began at the estimate would stay in its narrow well. So each begins at the pooled
    fit to its own weights, which knows nothing of that well.
    """
    optimum, rng, moves = seen.optimum, np.random.default_rng(0), []
    one_atom = fits.pooled(optimum).state
    for fallback in seen.scattered(FIXED_SEED, _RESAMPLES):
        refits = fits.with_functional(_reweighted(model, fits, rng))
        pooled, unmoved = refits.pooled(one_atom), refits.where_it_is(optimum)
        start = params_of(pooled.state) if pooled.value < np.inf else fallback
        found = refits.descended(refits.held(optimum, start))
        if not found.value <= unmoved.value:  # It is lost, far from the resample's optimum.
            found = refits.descended(unmoved)
        moves.append(params_of(found.state) - params_of(optimum))
    return np.mean(np.square(moves), axis=0)


def _reweighted(model: Likelihood, fits: RoughFits, rng: np.random.Generator) -> Functional:
    """Rubin's Bayesian bootstrap, in which no observation is ever left out.

    So a rare covariate stays identified, and the shapes and the kernels stay as they are.
    """
    J = fits.problem.functional.whole
    assert isinstance(J, RowMean)
    length = num_rows(J.rows)
    used = length if J.used is None else int(J.used)
    factors = np.ones(length) if J.factors is None else np.asarray(J.factors)

    def draw(weights: Table) -> Table:
        counts = weights * factors[:, None] / (used * fits.unit)
        drawn = rng.gamma(_SUBSAMPLE * counts)
        drawn *= counts[:used].sum() / drawn[:used].sum()
        return np.divide(drawn, counts, out=np.ones(counts.shape), where=counts > 0)

    rows, more = model.reweighted_rows(J.rows, draw)
    return dataclasses.replace(
        J, rows=rows, factors=J.factors if more is None else on_device(factors * more)
    )
