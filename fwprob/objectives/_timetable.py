"""Travel times that are given as a matrix, from each site to each demand point."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import (
    UserArray,
    is_traced,
    on_device,
    reals_with_gaps,
    require,
    require_dim,
    require_same_index,
    rows_of_points,
)
from .._inputs.working_precision import built_in_float64
from .._numerics.distances import squared_distances

_LAYOUT = "Give a row for each site and a column for each demand point."


@built_in_float64
class Timetable(eqx.Module):
    """Sites that are not given are numbered from 0, as their rows are."""

    sites: Float[Array, "S d"]
    times: Float[Array, "S N"]

    def __init__(self, travel_times: UserArray, sites: UserArray | None):
        require_same_index(travel_times=travel_times, sites=sites)
        times = reals_with_gaps("travel_times", travel_times)
        if times.ndim != 2:
            raise ValueError(
                f"travel_times must be a matrix, not of shape {times.shape}. {_LAYOUT}"
            )
        require("travel_times", times, times >= 0, "be at least zero", "Use inf for no route.")
        points = rows_of_points("sites", np.arange(len(times)) if sites is None else sites)
        if len(points) != len(times):
            raise ValueError(
                f"travel_times has {len(times)} rows for {len(points)} sites. {_LAYOUT}"
            )
        if not is_traced(points):
            _, firsts, groups = np.unique(points, axis=0, return_index=True, return_inverse=True)
            if len(repeats := np.flatnonzero(firsts[groups.ravel()] != np.arange(len(points)))):
                raise ValueError(
                    f"sites[{repeats[0]}] repeats sites[{firsts[groups.ravel()[repeats[0]]]}], so "
                    "an atom there has two rows of travel_times. Drop one, or leave out sites."
                )
        self.sites, self.times = on_device(points), on_device(times)

    def require_demand(self, count: int) -> None:
        if (columns := self.times.shape[1]) != count:
            raise ValueError(
                f"travel_times has {columns} columns for {count} demand points. {_LAYOUT}"
            )

    def __call__(self, atoms: Float[Array, "n d"]) -> Float[Array, "N n"]:
        """From the site that is nearest to each atom."""
        require_dim(atoms, self.sites.shape[1], "sites")
        squares = squared_distances(jax.lax.stop_gradient(atoms), self.sites)
        return jnp.asarray(self.times)[squares.argmin(axis=1)].T
