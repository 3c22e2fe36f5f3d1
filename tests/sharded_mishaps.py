"""Run by `test_scale.py` after `sharded_solve`: an explicit mesh, or a process that fails alone."""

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


if jax.process_count() == 1:
    print(json.dumps(on_an_explicit_mesh()))
else:
    faults = [{"callback": lambda _: 1 / 0}, {"max_steps": -1}, {"callback": lambda _: True}, {}]
    print(json.dumps([ending(**faulty) for faulty in faults]))
