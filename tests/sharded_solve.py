"""Run by `test_scale.py` in fresh processes: solve on a mesh, and print what was found."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")  # Which can stand for any number of devices.
jax.config.update("jax_num_cpu_devices", 4 if len(sys.argv) == 1 else 2)
if len(sys.argv) > 1:
    jax.distributed.initialize(
        f"127.0.0.1:{sys.argv[1]}",
        2,
        int(sys.argv[2]),
        coordinator_bind_address=f"127.0.0.1:{sys.argv[1]}",
    )

import fwprob as fw  # noqa: E402
from tests.problems import three_spikes  # noqa: E402

y, weight = np.sort(three_spikes(301)), 1 + np.arange(301) % 3
if len(sys.argv) > 1:
    mine = slice(0, 120) if jax.process_index() == 0 else slice(120, None)
    y, weight, mesh = y[mine], weight[mine], jax.make_mesh((4,), ("data",))
else:
    mesh = jax.make_mesh((2, 2), ("data", "starts"))
model = fw.shard(fw.objectives.GaussianMixture(y, sample_weight=weight), mesh)
sol = fw.minimize(model, model.domain())
held = max(len(part.data) for part in model.rows[1].addressable_shards)
print("Found", json.dumps({"converged": sol.converged, "value": float(sol.value), "held": held}))
