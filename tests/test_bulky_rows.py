"""Rows so many that an accelerator arranges and summarises them, with that path forced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from benchmarks.traffic import as_on_an_accelerator, counting_traffic
from fwprob._functionals import own_points, row_layout
from fwprob._numerics import bulk, cells, cubature
from fwprob._numerics.settings import solver_settings
from fwprob.objectives import GaussianMixture, Mixture

from .problems import LINE, nll, scanned_gap, three_spikes

N = 40_000


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    """At a scale that a CPU can afford."""
    monkeypatch.setattr(bulk, "_WORTH_COMPILING", N)
    monkeypatch.setattr(row_layout, "_MOST_ROWS_PADDED", N - 1)
    monkeypatch.setattr(cells, "_RUN", 64)
    monkeypatch.setattr(cells, "_RUNS_PER_CALL", 256)
    for module in bulk, cubature:
        monkeypatch.setattr(module, "ROWS_PER_FETCH", 512)
    with as_on_an_accelerator():
        yield


def test_rows_are_found_fetched_and_replaced_as_numpy_would():
    x = np.random.default_rng(0).normal(size=(N + 3, 2))
    x[-1] = 5
    rows = bulk.where_true(jnp.asarray(x[:, 0] > 2))
    np.testing.assert_array_equal(rows, np.flatnonzero(x[:, 0] > 2))
    np.testing.assert_array_equal(bulk.taken(jnp.asarray(x), rows), x[rows])
    assert bulk.taken(jnp.asarray(x), rows[:0]).shape == (0, 2)
    expected = np.where(x[:, :1] > 2, -x, x)
    np.testing.assert_array_equal(bulk.replaced(jnp.asarray(x), rows, -x[rows]), expected)


def test_the_cells_are_those_of_the_host():
    rng = np.random.default_rng(1)
    points, values, chosen = rng.standard_t(3, (2, N)), rng.normal(size=(N, 2)), rng.random(N) < 0.1
    host = cells.cells_of(points, 3000, 28).apart(chosen)
    ours = cells.cells_of(jnp.asarray(points), 3000, 28).apart(jnp.asarray(chosen))
    assert bulk.is_bulky(ours.order)
    np.testing.assert_array_equal(np.sort(ours.sizes), np.sort(host.sizes[host.sizes > 0]))
    of_points = ours.corners(jnp.asarray(values))[np.asarray(ours.numbers(N))]
    np.testing.assert_array_equal(of_points, host.corners(values)[host.numbers(N)])


@pytest.mark.parametrize(("dim", "has_ties"), [(1, False), (1, True), (2, False)])
def test_a_cubature_keeps_the_sums_of_smooth_functions(dim, has_ties):
    rng = np.random.default_rng(dim)
    points = rng.standard_t(5, (dim, N))
    if has_ties:  # The few points that are fetched from a cell then miss its rare values.
        points[0, :-50] = points[0, :-50].round()
    most, on_device = cubature.nodes_per_cell(dim), jnp.asarray(points)
    grid = cells.cells_of(on_device, 400 * dim**2, most)
    assert grid.sizes.max() > cubature._FETCHED_PER_POLYNOMIAL * most
    kept, counts = cubature.cubature(on_device, grid)
    wave = np.cos(rng.uniform(0.5, 1, dim) @ points + 1)
    assert counts.min() > 0 and len(set(kept)) == len(kept) < 800 * dim**2
    assert counts @ wave[kept] / N == pytest.approx(wave.mean(), abs=1e-7)


@pytest.mark.parametrize("is_plain", [True, False])
def test_the_host_never_reads_the_rows_back(monkeypatch, is_plain):
    y = np.sort(three_spikes(N))
    y[0] = -5.5  # Off the domain, so its best point is searched for.
    read = []

    def spy(convert):
        def spying(x, *args, **options):
            if isinstance(x, jax.Array) and N in x.shape:
                read.append(x.shape)
            return convert(x, *args, **options)

        return spying

    with counting_traffic() as traffic, monkeypatch.context() as patch:
        for name in "asarray", "asanyarray":
            patch.setattr(np, name, spy(getattr(np, name)))
        objective, args = (nll, (y,)) if is_plain else (GaussianMixture(y), ())
        sol = fw.minimize(objective, LINE, args=args)
    assert sol.converged and scanned_gap(y, sol.measure, -5, 15) <= sol.gap + 1e-13
    assert not read and traffic.round_trips < 400


def test_a_nan_among_rows_on_the_device_is_named():
    y = jnp.asarray(np.where(np.arange(N) == 77, np.nan, 1.0))
    with pytest.raises(ValueError, match=r"\[77\] is nan"):
        fw.minimize(nll, LINE, args=(y,))


def test_each_rows_best_point_is_searched_for_in_one_call(monkeypatch):
    monkeypatch.setattr(own_points, "_ROWS_AT_ONCE_ON_A_DEVICE", N // 3)
    exposure = np.random.default_rng(0).uniform(0.5, 3, N)
    counts = 1.0 + np.random.default_rng(1).poisson(4 * exposure)
    model = Mixture(lambda x, row: row[0] * jnp.log(x[0]) - row[1] * x[0], np.c_[counts, exposure])
    problem = fw.Problem(model, fw.Box(0.1, 40))
    J = problem.functional.whole
    with counting_traffic() as traffic, solver_settings():
        found = own_points.own_points(J, problem.domain).points
    (rows,) = map(np.asarray, jax.tree.leaves(J.rows))
    np.testing.assert_allclose(found[:, 0], rows[:, 0] / rows[:, 1], rtol=0.05)
    assert traffic.round_trips < 4
