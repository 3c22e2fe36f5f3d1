"""Spreading an objective's data and the search's starts over devices."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PyTree, Scalar

from .._domains import Box, Domain
from .._inputs import UserArray, on_device, real_dtype
from .._inputs.working_precision import in_float64, methods_in_float64
from .._numerics.device import working_on
from .._numerics.meshes import outside_any_mesh
from .._numerics.peers import from_all, in_step, roll_call
from .._numerics.switch import is_eager, xp
from .composite import Composite, has_structure
from .expectation import Expectation
from .worst_case import WorstCase

P = ParamSpec("P")
R = TypeVar("R")

DATA = "data"
"""The axis of a mesh along which the rows are split."""
STARTS = "starts"
"""The axis of a mesh along which the search's starts are split."""
_HINTS_PER_PROCESS = 2048
"""How many hints each process draws to share, since a gather needs the same number from all."""


def on_mesh(
    mesh: Mesh,
    function: Callable[..., tuple[PyTree, PyTree]],
    shared: PyTree,
    by_row: PyTree,
    points: Float[Array, "m d"] | None = None,
) -> tuple[PyTree, PyTree]:
    """Call `function(shared, by_row, points)` on each device, with its own rows and points.

    The first result is averaged over the data axis, and the second is left split by row.
    """

    def call(*parts: PyTree) -> PyTree:
        pooled, kept = function(*parts)
        return jax.lax.pmean(pooled, DATA), kept

    everywhere, rows = PartitionSpec(), PartitionSpec(DATA)
    starts = everywhere if points is None else PartitionSpec(STARTS)
    pooled, kept = jax.shard_map(
        call,
        mesh=mesh,
        in_specs=(everywhere, rows, starts),
        out_specs=(starts, rows),
        check_vma=False,
    )(shared, by_row, points)
    return jax.lax.with_sharding_constraint(pooled, NamedSharding(mesh, everywhere)), kept


@contextlib.contextmanager
def _working_on_mesh(mesh: Mesh) -> Iterator[None]:
    """An array that was committed to one device could not be shared with the others."""
    with outside_any_mesh(), working_on(mesh.local_devices[0], commits=False):
        yield


def own_mesh(objective: object) -> contextlib.AbstractContextManager[Any]:
    """A sharded objective brings its mesh. Any other may rely on the one that the user has set."""
    if isinstance(objective, Sharded):
        return _working_on_mesh(objective.mesh)
    return contextlib.nullcontext()


def on_own_mesh(entry: Callable[P, R]) -> Callable[P, R]:
    """For a function whose first argument is the objective, which all its processes call."""

    @functools.wraps(entry)
    def call(*args: P.args, **options: P.kwargs) -> R:
        objective = args[0] if args else options.get("objective")
        try:
            with own_mesh(objective), in_step(has_peers(objective) and is_eager()):
                return entry(*args, **options)
        except Exception as error:
            if type(error).__name__ == "ShardingTypeError":
                error.add_note("If the objective closes over a sharded array, pass it in args.")
            raise

    return call


@methods_in_float64
class Sharded(eqx.Module):
    """What `shard` returns."""

    objective: PyTree
    """Without its data, if those are in `rows`."""
    rows: PyTree
    """The data and a factor for each row, split over the data axis. None if the data are not."""
    points: Float[Array, "m d"] | None
    box: Box | None
    mesh: Mesh = eqx.field(static=True)

    def __call__(
        self, atoms: Float[Array, "n d"], weights: Float[Array, " n"], *args: object
    ) -> Scalar:
        if self.rows is None:
            return self.objective(atoms, weights, *args)
        arrays, rest = eqx.partition((self.objective, atoms, weights, args), eqx.is_array)

        def value(arrays: PyTree, rows: PyTree, _: None) -> tuple[Scalar, None]:
            per_row, atoms, weights, args = eqx.combine(arrays, rest)
            weighted = Composite(
                lambda x, row: per_row.feature(x, row[0], *args),
                lambda integral, row: row[1] * per_row.loss(integral, row[0], *args),
                rows,
                per_row.log,
            )
            return weighted(atoms, weights), None

        with own_mesh(self):
            return on_mesh(self.mesh, value, jax.tree.map(on_device, arrays), self.rows)[0]

    def hints(self, *args: object) -> UserArray | None:
        return self.objective.hints(*args) if hasattr(self.objective, "hints") else self.points

    @property
    def allowed_weights(self) -> tuple[UserArray, bool] | None:
        return getattr(self.objective, "allowed_weights", None)

    def prepare(self, domain: Domain, *args: object) -> "Sharded":
        if not hasattr(self.objective, "prepare"):
            return self
        return eqx.tree_at(lambda s: s.objective, self, self.objective.prepare(domain, *args))

    def smoothed(self, tau: Scalar) -> "Sharded":
        inner = self.objective
        smooth = inner.smoothed(tau) if hasattr(inner, "smoothed") else inner
        return self if smooth is inner else eqx.tree_at(lambda s: s.objective, self, smooth)

    def domain(self) -> Box:
        """The box around the domains of all the processes' models."""
        if self.box is None:
            raise ValueError("This objective has no .domain(), so pass one to minimize.")
        return self.box


@in_float64
def shard(objective: PyTree, mesh: Mesh) -> Sharded:
    """The same objective, computed on all the devices of a mesh.

    Args:
        objective: any objective but an `Expectation` or a `WorstCase`. The rows that are split are
            a `Composite`'s data, or those that are found in a plain function. If the mesh spans
            several processes, each passes a `Composite` of its own rows.
        mesh: with an axis `"data"` for the rows, an axis `"starts"` for the search, or both.
    """
    with outside_any_mesh(), in_step(isinstance(mesh, Mesh) and _is_shared(mesh)):
        # Whatever can fail in one process alone comes before any exchange.
        mesh = _checked_mesh(objective, mesh)
        corners, points = _own_corners(objective), _own_hints(objective)
        is_split = mesh.shape[DATA] > 1 and has_structure(objective)
        rows = jax.device_get(objective.data) if is_split else None
        layout = [(x.shape[1:], x.dtype) for x in jax.tree.leaves(rows)]
        roll_call()
        _require_alike(jax.tree.structure((rows, points)), layout)
        with _working_on_mesh(mesh):
            box = None if roll_call(corners is None) else _around(from_all(corners))
            if rows is None:
                return Sharded(objective, None, None, box, mesh)
            if points is not None:
                points = on_device(np.unique(np.concatenate(from_all(points)), axis=0))
            per_row = Composite(objective.feature, objective.loss, log=objective.log)
            rows = split_rows(objective.data, mesh, getattr(objective, "total_weight", None))
            return Sharded(per_row, rows, points, box, mesh)


def has_peers(objective: object) -> bool:
    return isinstance(objective, Sharded) and _is_shared(objective.mesh)


def _processes(mesh: Mesh) -> set[int]:
    return {device.process_index for device in mesh.devices.flat}


def _is_shared(mesh: Mesh) -> bool:
    """Whether there are several processes, and the mesh spans them all."""
    return 1 < len(_processes(mesh)) == jax.process_count()


def _checked_mesh(objective: object, mesh: object) -> Mesh:
    """The same devices, along both axes."""
    if not (isinstance(mesh, Mesh) and set(mesh.axis_names) <= {DATA, STARTS}):
        raise ValueError(
            f'mesh must be a jax.sharding.Mesh whose axes are "{DATA}", "{STARTS}" or both, '
            f"but it is {mesh!r:.120}."
        )
    if not (_is_shared(mesh) or _processes(mesh) == {jax.process_index()}):
        raise ValueError(
            f"mesh must span all {jax.process_count()} processes, or this one alone, but its "
            f"devices belong to {sorted(_processes(mesh))}. Build it from jax.devices(), or from "
            "jax.local_devices()."
        )
    if isinstance(objective, Expectation):
        raise TypeError("Draws are not sharded. Pass the Expectation to minimize as it is.")
    if isinstance(objective, WorstCase):
        raise TypeError("Cases are not sharded. Pass the WorstCase to minimize as it is.")
    devices = mesh.devices.T if mesh.axis_names == (STARTS, DATA) else mesh.devices
    mesh = Mesh(devices.reshape(mesh.shape.get(DATA, 1), -1), (DATA, STARTS))
    if mesh.shape[DATA] == 1:
        return mesh
    if hasattr(objective, "smoothed") or (has_structure(objective) and objective.data is None):
        raise ValueError(
            "Only a smooth objective with data has rows to split. Give a Composite its data=, or "
            f'use a mesh whose only axis is "{STARTS}".'
        )
    if _is_shared(mesh) and not has_structure(objective):
        raise ValueError(
            "A plain function of one process's rows does not say how all the processes' rows "
            "combine. Write it as a Composite with data=, which is their mean."
        )
    if mesh.local_mesh.shape[STARTS] != mesh.shape[STARTS]:
        raise ValueError(f'Processes must lie along "{DATA}", since each holds its own rows.')
    return mesh


def _require_alike(*layout: object) -> None:
    if np.ptp(from_all(np.uint32(zlib.crc32(repr(layout).encode())))):
        raise ValueError(
            f"The processes' data differ in their columns. Here they are {layout}. Give each "
            "process the same model, with its own rows."
        )


def split_rows(data: PyTree, mesh: Mesh, weight: float | None = None) -> PyTree:
    """Devices get equally many rows: repeats that count for nothing make up the shortfall.

    `weight` is that of this process's rows, if it is not their number.
    """
    size, shards = len(jax.tree.leaves(data)[0]), mesh.local_mesh.shape[DATA]
    weight = float(size if weight is None else weight)
    padded = shards * int(from_all(-(-size // shards)).max())
    everywhere = padded // shards * mesh.shape[DATA]
    factor = everywhere / size * weight / from_all(weight).sum()
    factors = np.where(np.arange(padded) < size, factor, 0).astype(real_dtype())

    def place(column: Array | np.ndarray) -> Array:
        even = xp.resize(xp.asarray(column), (padded, *column.shape[1:]))
        sharding = NamedSharding(mesh, PartitionSpec(DATA))
        return jax.make_array_from_process_local_data(sharding, even) if is_eager() else even

    return jax.tree.map(place, (data, factors))


def _own_hints(objective: PyTree) -> np.ndarray | None:
    try:
        points = np.asarray(objective.hints(), float)
    except (AttributeError, TypeError):  # It has none, or they depend on args.
        return None
    points = points.reshape(len(points), -1)
    rows = np.random.default_rng(0).integers(len(points), size=_HINTS_PER_PROCESS)
    return points[np.concatenate([points.argmin(axis=0), points.argmax(axis=0), rows])]


def _own_corners(objective: PyTree) -> np.ndarray | None:
    try:
        box = objective.domain()
    except (AttributeError, TypeError, ValueError):  # It has none, or needs arguments for one.
        return None
    return np.array([box.lower, box.upper]) if isinstance(box, Box) else None


def _around(corners: Float[np.ndarray, "processes 2 d"]) -> Box:
    return Box(corners[:, 0].min(axis=0), corners[:, 1].max(axis=0))
