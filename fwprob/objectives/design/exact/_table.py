"""Settings with their rows and their costs, and the budget on those costs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...._functionals import ObjectiveError
from ...._numerics.failures import at_points
from ...._numerics.kernels import run
from ...._numerics.lifting import lift, reals_of
from ...._numerics.precision import eps, finite_or_zero, real_dtype
from ...._numerics.switch import XpArray, in_batches
from ...._problem import Moment, moment_values
from .._models import Model
from ._score import Rows

_BATCH_SIZE = 64
"""Settings are evaluated this many at a time, so that the model compiles for one shape."""
_RELATIVE_SLACK = 1e-10
"""A bound may be exceeded by this share of the spread of the runs' costs."""
_SLACK_ROUNDINGS = 8
"""A bound may also be exceeded by this many rounding errors of the mean absolute cost."""


@dataclasses.dataclass
class Table:
    settings: Float[np.ndarray, "m d"]
    rows: Rows
    costs: Float[np.ndarray, "m k"]
    """Each entry of each `Moment`'s g."""

    def __getitem__(self, index: int | slice | Int[np.ndarray, " k"]) -> "Table":
        return Table(self.settings[index], self.rows[:, :, index], self.costs[index])

    def put(self, index: int | slice | Int[np.ndarray, " k"], other: "Table") -> None:
        self.settings[index], self.costs[index] = other.settings, other.costs
        self.rows[:, :, index] = other.rows


Tabulate = Callable[[Float[np.ndarray, "m d"]], Table]


def tabulator(
    model: Model,
    thetas: Array,
    bases: Float[np.ndarray, "s p p"],
    moments: Sequence[Moment],
    dim: int,
) -> Tabulate:
    """Only values are compiled, so any model serves, whatever derivatives it lacks."""

    def at(x: Float[Array, " d"]) -> tuple[Array, Array]:
        costs = [jnp.zeros(0), *(moment_values(moment, x) for moment in moments)]
        return jax.vmap(model, (None, 0))(x, thetas), jnp.concatenate(costs)

    lifted = lift(jax.vmap(at), reals_of(_BATCH_SIZE, dim), orders=0)

    def batch(points: XpArray) -> tuple[XpArray, XpArray]:
        return at_points(lambda x: run(lifted, x), points, ObjectiveError)

    def tabulate(settings: Float[np.ndarray, "m d"]) -> Table:
        settings = settings.astype(real_dtype()).astype(float)
        F, costs = in_batches(batch, settings, _BATCH_SIZE, _BATCH_SIZE)
        return Table(
            settings, finite_or_zero(F).transpose(1, 3, 0, 2) @ bases[:, None], costs.copy()
        )

    return tabulate


class Budget(NamedTuple):
    """Bounds on the mean cost of a run."""

    lower: Float[np.ndarray, " k"]
    upper: Float[np.ndarray, " k"]
    units: Float[np.ndarray, " k"]
    """About how much the runs' costs differ."""
    slack: Float[np.ndarray, " k"]

    @classmethod
    def of(
        cls, moments: Sequence[Moment], usual: Table, weights: Float[np.ndarray, " m"]
    ) -> "Budget":
        """`usual` is a design that meets them, with a little weight on every candidate."""
        point = reals_of(usual.settings.shape[1])
        sizes = [jax.eval_shape(lambda x, m=m: moment_values(m, x), point).size for m in moments]
        lower, upper = (
            np.concatenate(
                [
                    [],
                    *(
                        np.broadcast_to(getattr(m, side), k)
                        for m, k in zip(moments, sizes, strict=True)
                    ),
                ]
            )
            for side in ("lower", "upper")
        )
        costs = finite_or_zero(usual.costs)
        units = weights @ abs(costs - weights @ costs)
        slack = _RELATIVE_SLACK * units + _SLACK_ROUNDINGS * eps() * (weights @ abs(costs))
        return cls(lower, upper, units + (units == 0), slack)

    def excess(self, means: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "... k"]:
        """In units, and negative below the lower bound."""
        return np.fmin(means - np.clip(means, self.lower, self.upper), np.inf) / self.units

    def violation(self, means: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "..."]:
        """Zero if the bounds are met to within rounding."""
        return np.maximum(abs(self.excess(means)) - self.slack / self.units, 0).sum(axis=-1)
