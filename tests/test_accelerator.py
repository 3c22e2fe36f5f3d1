"""The path that an accelerator takes, forced on whatever device there is."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
import threadpoolctl
from jax.experimental.compilation_cache import compilation_cache

import fwprob as fw
from benchmarks.traffic import as_on_an_accelerator, counting_traffic
from fwprob._functionals.composite import RowTerms
from fwprob._numerics import batching, device, distances, kernels, memory, settings, sorting, switch

from .problems import LINE, nll, three_spikes


@pytest.fixture(autouse=True)
def accelerator():
    with as_on_an_accelerator():
        yield


def information(x):
    return jnp.outer(jnp.append(1, x), jnp.append(1, x))


def test_the_points_of_a_finite_domain_are_sent_once():
    corners = [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (250_000, 2))
    points[[7, 100_000, 200_001, -1]] = corners
    design = fw.Composite(information, lambda M: -jnp.linalg.slogdet(M)[1])
    domain = fw.Points(points)
    with counting_traffic() as traffic:
        sol = fw.minimize(design, domain)
    assert sol.converged and sol.value == pytest.approx(0, abs=1e-7)
    assert sorted(sol.measure.atoms.tolist()) == corners
    assert traffic.round_trips < 200 and traffic.sent < 1.5 * points.nbytes


def test_a_copy_on_the_device_lasts_no_longer_than_its_array():
    array = np.ones(2**15 + 1)[1:]  # Not aligned, so that a CPU copies it too.
    before = len(device._copies)
    assert device.is_resident(device.resident(array))
    del array
    assert len(device._copies) == before


@pytest.mark.parametrize(("seed", "x64"), [(0, True), (1, False)])
def test_distances_on_the_device_are_those_of_scipy(seed, x64):
    rng = np.random.default_rng(seed)
    # So far out, float32 could not tell them apart.
    points, others = 1e9 + rng.normal(size=(2, rng.integers(2049, 2200), 4))
    others[1::2] = others[:-1:2]
    with jax.enable_x64(x64), counting_traffic() as traffic:
        rows = distances.nearest(points, others, 3)
        least = distances.two_least_squares(points, others)
        earlier = distances.nearest_heavier(points, -np.arange(len(points)))
    assert traffic.round_trips == 3
    squares = scipy.spatial.distance.cdist(points, others, "sqeuclidean")
    ordered = np.sort(np.partition(squares, 3, axis=1)[:, :3], axis=1)
    np.testing.assert_allclose(np.take_along_axis(squares, rows, 1), ordered, rtol=1e-6)
    second = np.where(ordered[:, 1] > ordered[:, 0], ordered[:, 1], ordered[:, 2])
    np.testing.assert_allclose(least, np.c_[ordered[:, 0], second], rtol=1e-12)
    for row in (1, 700, len(points) - 1):
        assert earlier[row] == ((points[:row] - points[row]) ** 2).sum(axis=1).argmin()


def test_a_huge_array_arrives_whole(monkeypatch, float32):
    monkeypatch.setattr(device, "_WORTH_SPLITTING", 100)
    array = np.arange(202.0).reshape(-1, 2)
    np.testing.assert_array_equal(device.placed(array), array.astype(np.float32), strict=True)


def test_a_long_list_is_searched_in_one_call(monkeypatch):
    monkeypatch.setattr(distances, "_OTHERS_IN_CACHE", 3000)
    others = device.resident(np.random.default_rng(0).normal(size=(20_000, 2)).round(2))
    points = others[::-160] + 0.001
    with counting_traffic() as traffic:
        rows = distances.nearest(points, others, 1)[:, 0]
    assert traffic.round_trips == 1 and traffic.sent < others.nbytes / 100
    np.testing.assert_array_equal(rows, distances.squared_distances(points, others).argmin(axis=1))


@pytest.mark.parametrize("dtype", [float, int])
def test_a_sort_on_the_device_keeps_every_digit(monkeypatch, float32, dtype):
    monkeypatch.setattr(sorting, "_WORTH_COMPILING", 100)
    values = (2**40 + np.random.default_rng(0).permutation(100)).astype(dtype)
    with counting_traffic() as traffic:
        assert (np.diff(values[sorting.ascending(values)]) == 1).all()
    assert traffic.round_trips == 1


def test_under_vmap_a_branch_runs_only_if_some_problem_takes_it():
    ran = set()

    def branch(name, value):
        jax.debug.callback(lambda: ran.add(name))
        return value

    @jax.jit
    @jax.vmap
    def magnitude(x):
        return switch.cond(x < 0, lambda: branch("negative", -x), lambda: branch("positive", x))

    for x, names in [([1, 2], {"positive"}), ([-1, -2], {"negative"}), ([-1, 2], None)]:
        ran.clear()
        assert magnitude(jnp.array(x)).tolist() == [1, 2]
        jax.effects_barrier()
        assert ran == (names or {"positive", "negative"})


@pytest.mark.parametrize("shape", [(501,), (3, 167), (167, 3)])
def test_a_batch_of_problems_is_cut_to_the_memory_of_the_device(monkeypatch, shape):
    monkeypatch.setattr(batching, "device_bytes", lambda: 1e7)
    table = np.random.default_rng(0).normal(size=(100, 100))

    def solve(x):
        # A solution holds empty arrays too.
        return batching.in_groups(lambda: (jnp.sort(x * table)[3, 5], x * jnp.zeros(0)))[0]

    for _ in shape:
        solve = jax.vmap(solve)
    x = np.linspace(1, 2, 501).reshape(shape)
    compiled = jax.jit(solve).lower(x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1e7 < x.size * table.nbytes
    np.testing.assert_allclose(compiled(x), x * np.sort(table[3])[5], rtol=1e-15)


def test_tables_on_the_host_are_not_held_to_the_memory_of_the_device(monkeypatch):
    monkeypatch.setattr(memory, "_own_bytes", lambda _: 10**6)
    monkeypatch.setattr(memory, "_installed_bytes", lambda: 10**8)
    fw.Multistart(starts=500)
    with pytest.raises(MemoryError, match="Lower starts"):
        fw.Multistart(starts=5000)
    with pytest.raises(MemoryError, match="Evaluating this objective"):
        fw.minimize(nll, LINE, args=(three_spikes(200_001),))


def test_blas_is_held_to_one_thread():
    with threadpoolctl.threadpool_limits(2, "blas"), settings.solver_settings():
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    assert max(pool["num_threads"] for pool in pools) == 1


def test_the_persistent_cache_keeps_a_quick_kernel(tmp_path):
    wanted = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 1.0,  # The default.
    }
    usual = {name: getattr(jax.config, name) for name in wanted}

    def configure(values):
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    @kernels.Kernel
    def quick(x):
        return x + 1

    configure(wanted)
    try:
        quick(np.zeros(3))
    finally:
        configure(usual)
    assert list(tmp_path.glob("jit_quick*"))


SHORT_SUMS = {
    "squares": lambda x, y: ((x - y[0]) ** 2).sum(),
    "a norm": lambda x, y: jnp.linalg.norm(x - y[1]),
    "a quadratic form": lambda x, y: x @ y @ jnp.sin(x),
    "along one axis": lambda x, y: (y * x).sum(axis=0) * (y.T @ (y + x))[0, 1],
    "two axes at once": lambda x, y: jnp.tensordot(y, jnp.outer(x, x**2), ((1, 0), (0, 1))),
}


@pytest.mark.parametrize("feature", SHORT_SUMS.values(), ids=SHORT_SUMS)
def test_a_table_holds_no_short_sum_and_keeps_its_values_and_slopes(feature):
    rng = np.random.default_rng(0)
    points, rows = rng.normal(size=(5, 2)), rng.normal(size=(7, 2, 2))
    table = functools.partial(RowTerms(feature, None, False, False).table, rows=rows)
    as_written = lambda x: jax.vmap(jax.vmap(feature, (0, None), -1), (None, 0))(x, rows)  # noqa: E731
    assert not re.search("reduce_sum|dot_general", str(jax.make_jaxpr(table)(points)))
    found, expected = jax.jit(
        lambda x: [jax.jvp(f, (x,), (x[::-1],)) for f in (table, as_written)]
    )(points)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_users_own_derivative_of_a_short_sum_is_kept():
    total = jax.custom_jvp(lambda x: x.sum())
    total.defjvp(lambda x, dx: (total(*x), 7 * dx[0].sum()))
    terms = RowTerms(lambda x, y: total(x * y), None, False, False)
    assert (jax.grad(lambda x: terms.table(x, np.ones((1, 2))).sum())(np.ones((1, 2))) == 7).all()
