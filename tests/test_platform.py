"""JAX's global settings, an accelerator's arithmetic, and the memory at hand."""

import gc
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from fwprob._numerics import kernels, memory
from fwprob.objectives import GaussianMixture, OptimalDesign, PoissonMixture

from .problems import LINE, nll, quadratic, three_spikes

Y = three_spikes(40)
TRIANGLE = [[-1, 0], [0, -1], [1, 1]], [0, 0, 1]


def analyses():
    mixture, design = GaussianMixture(Y, 1 + Y**2 / 100), OptimalDesign(quadratic)
    fit = fw.minimize(mixture, mixture.domain())
    capped = [fw.Moment(lambda x: x[0], upper=0.3)]
    plan = fw.minimize(design, fw.Polytope(*TRIANGLE), constraints=capped)
    posterior = mixture.posterior(fit.measure)
    assert fit.converged and plan.converged
    return np.hstack(
        [
            fit.value,
            plan.value,
            fw.influence(mixture, fit.measure)([0.0, 5.0]),
            fw.certify(mixture, fit.measure, mixture.domain()).value,
            mixture.log_likelihood(fit.measure),
            posterior.mean(),
            posterior.std(),
            posterior.quantile(0.5),
            plan.measure.cov().ravel(),
            design.efficiency_bound(plan.measure, plan.gap),
            design.information(plan.measure).ravel(),
        ]
    )


def test_strict_settings_change_nothing():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        strict = analyses()
    np.testing.assert_allclose(strict, analyses(), atol=1e-12)


def test_a_simulator_keeps_its_digits_where_float64_is_local():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            # Wide rows, so that JAX calls back from another thread.
            objective = fw.Expectation.from_batches(
                lambda atoms, weights, z: weights @ (atoms[:, 0] - (z - 1e9).mean()) ** 2,
                lambda seed, n: 1e9 + np.random.default_rng(seed).normal(0.3, 0.01, (n, 500)),
            )
            sol = fw.minimize(objective, fw.Box(0, 1), max_samples=10_000)
            assert sol.measure.mean()[0] == pytest.approx(0.3, abs=0.01)
    finally:
        jax.config.update("jax_enable_x64", True)


def careless_products(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


def test_a_product_at_the_default_precision_is_noticed():
    assert careless_products(jax.jit(lambda x: x @ x).lower(Y).as_text())


@pytest.mark.slow
def test_no_traced_product_is_left_to_tensor_cores(float32):
    def everything(level):
        model, solver = GaussianMixture(level * np.c_[Y, Y] / 10), fw.FullyCorrective(max_atoms=6)
        held = [fw.Moment(lambda x: x @ x, upper=level)]
        sol = fw.minimize(model, fw.Polytope(*TRIANGLE), solver, constraints=held, max_steps=2)
        mu, design = sol.measure, OptimalDesign(quadratic, "A")
        posterior = model.posterior(mu)
        parts = (
            *(sol.value, mu.mean(), mu.cov(), mu.integrate(jnp.sin), model.density(mu)),
            *(posterior.mean(), posterior.std(), design.information(mu)),
            *(design(mu.atoms, mu.weights), fw.influence(model, mu)(mu.atoms)),
        )
        return sum(part.sum() for part in parts)

    lowered = jax.jit(jax.value_and_grad(everything)).lower(1.0)
    assert careless_products(lowered.as_text()) == []


def test_no_product_in_a_single_step_is_left_to_tensor_cores(float32):
    def step(key):
        problem = fw.Problem(PoissonMixture([0, 3, 9]), fw.Box(0, 9), max_atoms=4)
        solver = fw.FullyCorrective(max_atoms=4)
        return solver.step(problem, solver.init(problem, key=key)).gap

    assert careless_products(jax.jit(step).lower(jax.random.key(0)).as_text()) == []


def pairwise(atoms, weights, y):
    features = jnp.sin(y[:, None, None] * (atoms - atoms.T))
    return weights @ jnp.sort(features, axis=0)[len(y) // 2] @ weights


WRAPPERS = {
    "checkpoint": jax.checkpoint,
    "cond": lambda f: lambda x, w, y: jax.lax.cond(w[0] >= 0, f, lambda *_: 0.0, x, w, y),
}


@pytest.mark.parametrize("name", [*WRAPPERS, "pairwise"])
def test_memory_is_counted_wherever_it_is_used(name, monkeypatch):
    monkeypatch.setattr(memory, "device_bytes", lambda: 2e7)
    objective, size = (pairwise, 20_000) if name == "pairwise" else (WRAPPERS[name](nll), 400_000)
    with pytest.raises(MemoryError, match="fw.Composite"):
        fw.minimize(objective, LINE, args=(three_spikes(size),))


def test_absurd_sizes_are_refused_before_anything_compiles(monkeypatch):
    monkeypatch.setattr(kernels.Kernel, "__call__", None)
    with pytest.raises(MemoryError, match="Lower starts"):
        fw.minimize(nll, LINE, fw.FullyCorrective(oracle=fw.Multistart(starts=10**6)), args=(Y,))
    with pytest.raises(MemoryError, match="10,000,000 dimensions.*fw.Points"):
        fw.minimize(nll, fw.Box(np.zeros(10**7), 1), args=(Y,))


@pytest.mark.parametrize(
    ("line", "folder", "file"),
    [("0::/a/b", "", "memory.max"), ("4:memory:/a/b", "memory", "memory.limit_in_bytes")],
)
def test_a_containers_limit_is_read(tmp_path, line, folder, file):
    assert memory.container_limit(tmp_path) == np.inf
    groups = tmp_path / "sys/fs/cgroup" / folder
    for path, text in [
        (tmp_path / "proc/self/cgroup", line),
        (groups / "a" / file, "5000\n"),
        (groups / "a/b" / file, "max\n"),
    ]:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert memory.container_limit(tmp_path) == 5000


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces it.")
def test_the_memory_check_heeds_ulimit():
    import resource

    before, solver = resource.getrlimit(resource.RLIMIT_AS), fw.FullyCorrective(max_atoms=70_000)
    gc.collect()  # Or earlier tests' arrays might be freed between the two readings.
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 10**9, before[1]))
    try:
        with pytest.raises(MemoryError, match=r"needs about 2.3 GB, and (0.9|1.0) GB are"):
            fw.minimize(nll, LINE, solver, args=(Y,))
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


def test_blas_keeps_its_threads_when_the_first_of_two_calls_ends_first():
    # In a fresh process, since threadpoolctl may heed only the first thread that ever set a limit.
    command, root = [sys.executable, "-m", "tests.overlapping_calls"], Path(__file__).parent.parent
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run(command, cwd=root, env=environment, timeout=180, check=True)
