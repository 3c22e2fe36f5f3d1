"""Many rows, which are merged, summarised or subsampled, with no change in the answer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from benchmarks.scoring import mixture_value
from benchmarks.traffic import as_on_an_accelerator, counting_traffic
from fwprob._functionals import summary
from fwprob._iterate import first_state
from fwprob._numerics import kernels, sequences, settings, switch
from fwprob._numerics.cells import cells_of
from fwprob._numerics.cubature import cubature, nodes_per_cell
from fwprob._problem import arrangement
from fwprob._solvers import Recursion, recursion_of
from fwprob.objectives import GaussianMixture, PoissonMixture

from .problems import LINE, scanned_gap, three_spikes

Y = three_spikes(20_000)


@pytest.fixture
def passes(monkeypatch):
    """The number of rows that each call of a kernel visits."""
    rows, call = [], kernels.Kernel.__call__

    def counted(kernel, J, *args, **options):
        if switch.is_eager():  # Rather than inside another kernel.
            rows.append(int(getattr(J, "used", 0)))
        return call(kernel, J, *args, **options)

    monkeypatch.setattr(kernels.Kernel, "__call__", counted)
    return rows


def true_value(y, measure):
    return mixture_value(y, np.asarray(measure.atoms), np.asarray(measure.weights))


@given(st.integers(0, 2**32), st.sampled_from([1, 2]), st.booleans())
def test_a_cubature_keeps_the_sums_of_smooth_functions(seed, dim, has_ties):
    rng = np.random.default_rng(seed)
    points = rng.standard_t(5, (dim, 4000))
    points[0] = points[0].round(1) if has_ties else points[0]
    kept, counts = cubature(points, cells_of(points, 300 * dim**2, nodes_per_cell(dim)))
    wave = np.cos(rng.uniform(-1, 1, dim) @ points + rng.uniform(0, 6))
    assert counts.min() > 0 and len(set(kept)) == len(kept) < 400 * dim**2
    assert counts @ wave[kept] / 4000 == pytest.approx(wave.mean(), abs=1e-6)


@pytest.mark.parametrize("y", [Y, Y[:2500]], ids=len)
def test_a_summary_spares_all_but_a_few_passes_and_its_answer_is_that_of_all_the_rows(passes, y):
    seen = []
    sol = fw.minimize(GaussianMixture(y), LINE, callback=seen.append)
    assert sol.converged and passes.count(len(y)) <= 5
    assert sol.value == pytest.approx(true_value(y, sol.measure), abs=1e-12)
    assert scanned_gap(y, sol.measure, -5, 15) <= sol.gap + 1e-13
    assert len(seen) == sol.steps == len(sol.history.value) > 0
    assert fw.minimize(GaussianMixture(y), LINE, max_steps=0).steps == 0


@pytest.mark.parametrize("has_summary", [True, False])
@pytest.mark.parametrize("most", [0, 1])
def test_max_steps_bounds_the_steps_on_fewer_rows_too(monkeypatch, most, has_summary):
    moved, sizes = Recursion.moved, []

    def counted(recursion, state):
        sizes.append(recursion.problem.functional.whole.used)
        return moved(recursion, state)

    monkeypatch.setattr(Recursion, "moved", counted)
    if not has_summary:
        monkeypatch.setattr(arrangement, "summarise", lambda *_: None)
    solver = fw.FullyCorrective(slide=False)
    sol = fw.minimize(GaussianMixture(Y), LINE, solver, max_steps=most)
    assert sol.steps == sizes.count(len(Y)) == most and len(sizes) == 2 * most


@pytest.mark.parametrize("is_crowded", [True, False])
def test_an_optimum_that_grows_with_the_rows_starts_from_an_atom_for_each(monkeypatch, is_crowded):
    # The real thing takes minutes, so here two atoms for a subsample count as a crowd.
    monkeypatch.setattr(first_state, "_CROWDED", 2 / 4096 if is_crowded else first_state._CROWDED)
    monkeypatch.setattr(arrangement, "summarise", lambda *_: None)
    recursion = recursion_of(fw.FullyCorrective(), fw.Problem(GaussianMixture(Y), LINE))
    with settings.solver_settings():
        start = first_state._from_fewer_rows(recursion, sequences.FIXED_SEED, np.inf)
    assert np.array_equal(np.unique(start.atoms), np.unique(Y.clip(-5, 15))) == is_crowded


def test_rows_too_few_for_a_fine_summary_get_a_coarse_one():
    model = GaussianMixture(np.random.default_rng(0).normal(0, 2, (16_000, 2)))
    assert fw.Problem(model, model.domain()).functional.summary.hints is not None


def test_rows_whose_widths_differ_get_cells_to_suit_them_and_the_sharpest_are_kept_whole():
    rng = np.random.default_rng(0)
    scale = np.append(np.full(5, 1e-3), rng.uniform(0.5, 1.5, 100_000))
    y = rng.choice([-1.0, 1.0, 10.0], (len(scale), 2))
    y += scale[:, None] * rng.normal(size=y.shape)
    short = fw.Problem(GaussianMixture(y, scale), fw.Box([-9, -9], 18)).functional.summary
    assert short.hints is not None and short.mean.used < len(y) / 4
    assert set(y[:5, 0]) <= set(np.asarray(short.mean.rows[0]["y"])[:, 0])


def test_a_few_thousand_rows_with_no_summary_keep_the_search_from_every_hint():
    model = GaussianMixture(Y[:15_000].reshape(-1, 5))
    assert not fw.Problem(model, model.domain()).functional.costs.is_costly


@pytest.mark.parametrize("error", [1e-4, 1e-2, 1.0])
def test_a_wrong_summary_costs_only_time(monkeypatch, error):
    def spoilt(points, cells):
        kept, counts = cubature(points, cells)
        return kept, counts * np.exp(error * np.random.default_rng(0).normal(size=len(kept)))

    monkeypatch.setattr(summary, "cubature", spoilt)
    sol = fw.minimize(GaussianMixture(Y), LINE)
    assert sol.converged and scanned_gap(Y, sol.measure, -5, 15) <= sol.tol
    assert sol.value == pytest.approx(true_value(Y, sol.measure), abs=1e-12)


@pytest.mark.parametrize("one_in", [500, len(Y)])
def test_a_row_that_is_sharper_than_its_cell_is_kept_whole(one_in):
    scale = np.where(np.arange(len(Y)) % one_in == 7, 1e-3, 0.7)
    rows = fw.Problem(GaussianMixture(Y, scale), LINE).functional.summary.mean.rows[0]
    assert set(Y[scale < 0.7]) <= set(np.asarray(rows["y"])[:, 0])
    # Alike but for their places, such rows are told apart by their likelihoods alone.
    assert fw.Problem(GaussianMixture(Y, 1e-3), LINE).functional.summary is None


def test_rows_that_are_only_labels_are_not_taken_for_smooth():
    table = jnp.asarray(Y)
    model = fw.Composite(
        lambda x, label: -((x[0] - table[label]) ** 2) / 2,
        lambda log_mean, _: -log_mean,
        data=np.arange(len(Y)),
        log=True,
    )
    sol = fw.minimize(model, LINE)
    assert sol.converged and scanned_gap(Y, sol.measure, -5, 15) <= sol.tol


def test_a_step_on_a_summarised_problem_can_be_traced():
    solver = fw.FullyCorrective(max_atoms=16)
    problem = fw.Problem(GaussianMixture(Y), LINE, max_atoms=16)
    after = eqx.filter_eval_shape(solver.step, problem, solver.init(problem))
    assert problem.functional.summary is not None and after.weights.shape == (16,)


def test_rows_that_repeat_are_merged(passes):
    counts = np.random.default_rng(0).poisson(np.resize([1.0, 6.0], 50_000))
    sol = fw.minimize(PoissonMixture(counts), fw.Box(0, 20))
    atoms, weights = np.asarray(sol.measure.atoms)[:, 0], np.asarray(sol.measure.weights)
    marginal = scipy.stats.poisson.pmf(counts[:, None], atoms) @ weights
    assert sol.converged and max(passes) == len(set(counts))
    assert sol.value == pytest.approx(-np.log(marginal).mean(), abs=1e-12)
    ratios = scipy.stats.poisson.pmf(counts, np.linspace(0, 20, 81)[:, None]) @ (1 / marginal)
    assert ratios.max() / len(counts) <= 1 + sol.tol


def test_a_step_moves_no_array_that_grows_with_the_rows(monkeypatch):
    monkeypatch.setattr(summary, "DEGREES", {0: 0})  # So that each search reads every row's hint.
    solver, fetched = fw.FullyCorrective(), []
    for y in Y, np.tile(Y, 4) + np.repeat(np.arange(4), len(Y)) / 1e3:
        problem = fw.Problem(GaussianMixture(y), LINE, tol=0.0)
        state = solver.init(problem)
        with counting_traffic() as traffic:
            solver.step(problem, state)
        fetched.append(traffic.fetched + traffic.sent)
    assert problem.functional.summary is None and 0 < fetched[1] < 1.2 * fetched[0]


def test_every_kernel_of_a_large_solve_lowers_for_cuda(monkeypatch):
    lowered, compiled = set(), kernels.Kernel._compiled

    def exported(kernel, call, leaves):
        module = jax.export.export(jax.jit(call), platforms=["cuda"])(*leaves).mlir_module()
        assert "callback" not in module
        lowered.add(kernel.__name__)
        return compiled(kernel, call, leaves)

    monkeypatch.setattr(kernels.Kernel, "_compiled", exported)
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())
    scale = np.linspace(0.9, 1.1, len(Y))
    with as_on_an_accelerator():
        sol = fw.minimize(GaussianMixture(Y, scale), LINE, tol=1e-4)
    assert sol.converged
    assert {"_gradient", "_curvature", "_influence", "_descent", "_sharpest", "_terms"} < lowered


def test_large_sorted_data_with_rows_that_a_subsample_misses():
    # An outlier between two clusters, and a very precise observation, each want an atom.
    y = np.sort(np.append(three_spikes(20_000), [60.0, 140.0]))
    y[y > 5] += 1000 * (y[y > 5] < 20)
    scale = np.where(np.arange(len(y)) == 7000, 1e-4, 1.0)
    model = GaussianMixture(y, scale)
    sol = fw.minimize(model, model.domain())
    atoms = np.asarray(sol.measure.atoms)[:, 0]
    marginal = scipy.stats.norm.pdf(y[:, None], atoms, scale[:, None]) @ np.asarray(
        sol.measure.weights
    )
    points = np.concatenate(
        [np.linspace(-4, 4, 200), [60, 140, y[7000]], np.linspace(1007, 1013, 200)]
    )
    ratios = scipy.stats.norm.pdf(y, points[:, None], scale) @ (1 / marginal) / len(y)
    assert sol.converged and ratios.max() < 1 + 1e-6
    assert sol.value == pytest.approx(-np.log(marginal).mean(), abs=1e-12)


def test_many_rows_survive_a_shift():
    y = three_spikes(20_000)
    near, far = (fw.minimize(GaussianMixture(y + c), fw.Box(c - 5, c + 15)) for c in (0, 1e6))
    assert far.converged and far.value == pytest.approx(near.value, abs=1e-9)
    assert scanned_gap(y + 1e6, far.measure, 1e6 - 5, 1e6 + 15) <= far.tol


def test_many_rows_with_long_tails_are_summarised():
    """A sample of them misses most of the cells that the tails take."""

    def cauchy(x, y):
        return -jnp.log1p((y - x[0]) ** 2)

    y = np.random.default_rng(0).standard_cauchy(400_000)
    J = fw.Problem(fw.objectives.Mixture(cauchy, y), fw.Box(-15, 15)).functional
    assert J.summary.row_hints is not None and J.summary.mean.used < len(y) / 20
