"""Accelerators, meshes and whole solves under JAX's transformations."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from benchmarks.traffic import as_on_an_accelerator
from fwprob._domains import descent
from fwprob.objectives import GaussianMixture

from .problems import LINE, counting_compilations, nll, scanned_gap, three_spikes

Y = three_spikes(100)


def log_kernel(x, y):
    return -((x[0] - y) ** 2) / 2


def negated(m, y):
    return -m


def calls_the_host(text):
    return re.search(r"custom_call @\w*callback", text) is not None


@pytest.mark.parametrize(
    ("solver", "x64"),
    [
        (fw.FullyCorrective(max_atoms=16), False),
        (fw.FrankWolfe(max_atoms=16), True),
        pytest.param(fw.FullyCorrective(max_atoms=16), True, marks=pytest.mark.slow),
        pytest.param(fw.FrankWolfe(max_atoms=16), False, marks=pytest.mark.slow),
    ],
)
def test_a_whole_solve_lowers_for_cuda_with_no_host_callback(solver, x64):
    with jax.enable_x64(x64):
        sampled = fw.Expectation(fw.Composite(log_kernel, negated, log=True), jax.random.normal)
        for objective, args in [(nll, (Y,)), (sampled, ())]:

            def solve(key, objective=objective, args=args):
                line = fw.Box(-5, 15)  # In the precision at hand.
                return fw.minimize(objective, line, solver, args=args, key=key, max_steps=3).gap

            with as_on_an_accelerator():
                exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(jax.random.key(0))
            assert exported.out_avals[0].dtype == (np.float64 if x64 else np.float32)
            assert not calls_the_host(exported.mlir_module())


def test_a_host_callback_is_noticed_in_a_lowered_program():
    simulated = jax.jit(lambda x: jax.pure_callback(np.sin, x, x))
    assert calls_the_host(simulated.lower(1.0).as_text())


def test_descent_as_a_kernel_for_accelerators_gives_the_same_optimum(monkeypatch):
    monkeypatch.setattr(descent, "on_accelerator", lambda: False)
    expected = fw.minimize(nll, LINE, args=(Y,)).value
    monkeypatch.setattr(descent, "on_accelerator", lambda: True)
    with counting_compilations() as compiled:
        sol = fw.minimize(nll, LINE, args=(Y,))
    assert sol.converged and sol.value == pytest.approx(expected, abs=1e-10)
    assert any("descent" in name for name in compiled)


def test_only_a_long_search_compiles_its_descent_on_a_cpu(monkeypatch):
    monkeypatch.setattr(descent, "on_accelerator", lambda: False)

    def corners(atoms, weights, tilt):  # It has a well near each of 2¹² corners, or else one well.
        return weights @ ((atoms**2 - 1) ** 2 + tilt * (atoms - 1) ** 2).sum(axis=1)

    for tilt, is_long in [(4.0, False), (0.05, True)]:
        with counting_compilations() as compiled:
            found = fw.certify(
                corners,
                fw.Measure(np.ones((1, 12)), [1]),
                fw.Box(-2 * np.ones(12), 2),
                args=(tilt,),
            )
        assert any("descent" in name for name in compiled) == is_long
        assert found.gap == pytest.approx(0, abs=1e-9)


@pytest.mark.slow  # The manual's example does as much on the newest versions.
@pytest.mark.lowest
def test_whole_solves_under_jit_and_vmap():
    def solve(y):
        return fw.minimize(GaussianMixture(y), LINE, fw.FullyCorrective(max_atoms=6), max_steps=30)

    data = np.stack([Y, three_spikes(100, 1), np.linspace(-5, 15, 100) // 2.5 * 2.5])
    batch = jax.jit(jax.vmap(solve))(jnp.asarray(data))
    assert batch.measure.atoms.shape == (3, 6, 1) and batch.history.gap.shape == (3, 30)
    assert batch.status.tolist() == [fw.Status.CONVERGED] * 2 + [fw.Status.MAX_ATOMS]
    assert np.isnan(batch.history.seconds).all()
    for i, y in enumerate(data):
        sol = jax.tree.map(lambda x, i=i: x[i], batch).trim()
        assert (sol.measure.weights > 0).all() and len(sol.history.gap) == sol.steps
        assert sol.gap == pytest.approx(scanned_gap(y, sol.measure, -5, 15), rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "max_atoms"), ({"solver": fw.FrankWolfe(max_atoms=4), "max_seconds": 1}, "max_seconds")],
)
def test_what_tracing_forbids(options, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda y: fw.minimize(nll, LINE, args=(y,), **options))(Y)


def run_together(*argument_lists):
    command, root = [sys.executable, "-m", "tests.sharded_mishaps"], Path(__file__).parent.parent
    processes = [
        subprocess.Popen(command + a, stdout=subprocess.PIPE, cwd=root) for a in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=180)[0] for process in processes]
        # The library that connects the processes prints lines of its own.
        found = [re.findall(rb"Found (.*)", output) for output in outputs]
        return zip(*(map(json.loads, lines) for lines in found), strict=True)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize("layout", ["four devices", "two processes"])
def test_sharded_solves_give_the_single_device_optimum(layout):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    results, mishaps = (
        run_together([]) if layout == "four devices" else run_together([port, "0"], [port, "1"])
    )
    model = GaussianMixture(np.sort(three_spikes(301)), sample_weight=1 + np.arange(301) % 3)
    optimum = fw.minimize(model, model.domain()).value
    for result in results:
        assert result["converged"] and result["held"] < 200
        assert result["value"] == pytest.approx(optimum, abs=1e-10)
    if layout == "four devices":
        fewer = GaussianMixture(np.sort(three_spikes(301))[:300])
        (explicit, placed), optimum = mishaps[0], fw.minimize(fewer, LINE).value
        devices, values = zip(*placed, strict=True)
        assert [*explicit, *values] == pytest.approx([optimum] * 9, abs=1e-9)
        assert devices == ([2], [2], [1], *[[0, 1, 2, 3]] * 3)
    else:
        endings, ratios = zip(*mishaps, strict=True)
        np.testing.assert_allclose(ratios, 1, rtol=1e-12)
        assert endings == (
            ["FAILED", "PeerFailed", "STOPPED_BY_CALLBACK", "CONVERGED", "FAILED"],
            ["ZeroDivisionError", "ValueError", "STOPPED_BY_CALLBACK", "CONVERGED", "INTERRUPTED"],
        )


def test_what_cannot_fit_in_memory_is_refused_with_advice():
    def all_pairs(atoms, weights, y):
        return jnp.sum(jnp.exp(-((y[:, None, None] * y[:, None] - atoms[:, 0]) ** 2)) @ weights)

    with pytest.raises(MemoryError, match="GB.*fw.Composite"):
        fw.minimize(all_pairs, LINE, args=(three_spikes(100_000),))
    with pytest.raises(MemoryError, match="Lower max_atoms"):
        fw.minimize(nll, LINE, fw.FullyCorrective(max_atoms=10**7), args=(Y,))
