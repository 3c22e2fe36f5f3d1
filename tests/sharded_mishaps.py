"""Run by `test_scale.py` after `sharded_solve`: other meshes, or a process that fails alone."""

import json

import jax
from jax.sharding import NamedSharding, PartitionSpec

from tests.sharded_solve import fw, mesh, model, y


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


def ending(**faulty):
    solver = fw.FullyCorrective(slide=False)  # The default would be done in one step.
    try:
        sol = fw.minimize(model, model.domain(), solver, **(faulty if jax.process_index() else {}))
    except Exception as error:
        return type(error).__name__
    return fw.Status(int(sol.status)).name


def on_a_mesh_of_its_own():
    """J and the domain of this process's rows, over those of the same model unsharded."""
    own, mu = fw.objectives.GaussianMixture(y), fw.Measure([0.0, 5.0], [1, 1])
    local = fw.shard(own, jax.sharding.Mesh(jax.local_devices(), "data"))
    values = [float(J(mu.atoms, mu.weights)) for J in (local, own)]
    widths = [float((box.upper - box.lower)[0]) for box in (local.domain(), own.domain())]
    return [values[0] / values[1], widths[0] / widths[1]]


if jax.process_count() == 1:
    print("Found", json.dumps(on_an_explicit_mesh()))
else:
    faults = [{"callback": lambda _: 1 / 0}, {"max_steps": -1}, {"callback": lambda _: True}, {}]
    print("Found", json.dumps([[ending(**faulty) for faulty in faults], on_a_mesh_of_its_own()]))
