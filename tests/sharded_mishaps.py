"""Run by `test_scale.py` after `sharded_solve`: other meshes, or a process that fails alone."""

import itertools
import json
import signal
from unittest import mock

import jax
from jax.sharding import NamedSharding, PartitionSpec

from fwprob._numerics import kernels, peers
from fwprob._numerics.switch import is_eager
from tests.sharded_solve import fw, mesh, model, y


def nll(atoms, weights, y):
    return -jax.numpy.log(jax.scipy.stats.norm.pdf(y[:, None], atoms[:, 0]) @ weights).mean()


def on_an_explicit_mesh():
    explicit = jax.make_mesh((4,), ("data",), axis_types=(jax.sharding.AxisType.Explicit,))
    rows, line = jax.device_put(y[:300], NamedSharding(explicit, PartitionSpec("data"))), model.box

    def value(objective):
        mu = fw.minimize(objective, line).measure
        assert abs(fw.influence(objective, mu)(mu.atoms)).max() < 1e-6
        return float(objective(mu.atoms, mu.weights))

    with jax.set_mesh(explicit):
        sharded = value(fw.shard(fw.objectives.GaussianMixture(rows), mesh))
        under = value(fw.objectives.GaussianMixture(rows))
    return [sharded, under, value(fw.objectives.GaussianMixture(rows))]


def where_kernels_run():
    """For each way to choose a device: the devices that kernels used, and the optimal value."""
    used, call = set(), kernels.Kernel.__call__

    def noting(kernel, *args, **options):
        result = call(kernel, *args, **options)
        arrays = [x for x in jax.tree.leaves((args, result)) if isinstance(x, jax.Array)]
        used.update(device.id for x in arrays if is_eager() for device in x.devices())
        return result

    def solved(objective, **options):
        used.clear()
        with mock.patch.object(kernels.Kernel, "__call__", noting):
            sol = fw.minimize(objective, fw.Box(-5, 15), **options)
        return sorted(used), float(sol.value)

    rows = jax.device_put(y[:300], jax.devices()[2])
    committed, free = fw.objectives.GaussianMixture(rows), fw.objectives.GaussianMixture(y[:300])
    found = [solved(committed), solved(nll, args=(rows,))]
    with jax.default_device(jax.devices()[1]):
        found.append(solved(free))
    starts = jax.make_mesh((4,), ("starts",))
    found += [solved(fw.shard(nll, x), args=(rows,)) for x in (starts, mesh)]
    return [*found, solved(fw.shard(committed, mesh))]


def ending(**faulty):
    solver = fw.FullyCorrective(slide=False)  # The default would be done in one step.
    try:
        sol = fw.minimize(model, model.domain(), solver, **(faulty if jax.process_index() else {}))
    except Exception as error:
        return type(error).__name__
    return fw.Status(int(sol.status)).name


def interrupted_once_it_has_answered():
    """Ctrl-C reaches process 1 in the second step, just after the roll call for a kernel."""
    exchange, calls = peers.from_all, itertools.count()

    def answer(value):
        found = exchange(value)
        if next(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return found

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        return ending(callback=lambda _: setattr(peers, "from_all", answer))
    finally:
        peers.from_all = exchange


def on_a_mesh_of_its_own():
    """J and the domain of this process's rows, over those of the same model unsharded."""
    own, mu = fw.objectives.GaussianMixture(y), fw.Measure([0.0, 5.0], [1, 1])
    local = fw.shard(own, jax.sharding.Mesh(jax.local_devices(), "data"))
    values = [float(J(mu.atoms, mu.weights)) for J in (local, own)]
    widths = [float((box.upper - box.lower)[0]) for box in (local.domain(), own.domain())]
    return [values[0] / values[1], widths[0] / widths[1]]


if jax.process_count() == 1:
    print("Found", json.dumps([on_an_explicit_mesh(), where_kernels_run()]))
else:
    faults = [{"callback": lambda _: 1 / 0}, {"max_steps": -1}, {"callback": lambda _: True}, {}]
    endings = [ending(**faulty) for faulty in faults] + [interrupted_once_it_has_answered()]
    print("Found", json.dumps([endings, on_a_mesh_of_its_own()]))
