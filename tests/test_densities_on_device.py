"""A high cap on a long list: the steps see a shortlist, and the gap is that of the whole list."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from benchmarks.traffic import as_on_an_accelerator, counting_traffic
from fwprob._densities import exchange, shortlist, subset
from fwprob._functionals import derivatives
from fwprob._measure import trimmed_arrays
from fwprob._numerics import bulk, sorting

SIZE, CAP = 70_000, 100
POINTS = np.random.default_rng(0).standard_normal((SIZE, 2))


@pytest.fixture(autouse=True)
def at_a_small_size(monkeypatch):
    monkeypatch.setattr(shortlist, "_FEWEST_POINTS", 0)
    monkeypatch.setattr(derivatives, "_LONG_LIST", 0)
    monkeypatch.setattr(bulk, "_WORTH_COMPILING", SIZE)
    monkeypatch.setattr(bulk, "ROWS_PER_FETCH", 2**12)
    monkeypatch.setattr(sorting, "_SAMPLE", 2**12)
    monkeypatch.setattr(subset, "_WORTH_MERGING", 16)
    monkeypatch.setattr(subset, "_BESIDE_THE_EDGE", 16)
    with as_on_an_accelerator():
        yield


def information(x):
    return jnp.outer(jnp.append(1, x), jnp.append(1, x))


DESIGN = fw.Composite(information, lambda M: -jnp.linalg.slogdet(M)[1])


def best_subsample(points, **options):
    return fw.minimize(DESIGN, fw.Points(points), density=fw.Density(max=CAP), **options)


def true_gap(points, sol):
    """The mean leverage of the best 1% of all the points, less that of the design."""
    atoms, weights = np.asarray(sol.measure.atoms, float), np.asarray(sol.measure.weights, float)
    own, rows = (np.c_[np.ones(len(x)), x] for x in (atoms, points))
    assert weights.max() <= CAP / len(points) * (1 + 1e-6)
    leverages = ((rows @ np.linalg.inv(own.T * weights @ own)) * rows).sum(axis=1)
    return np.sort(leverages)[-len(points) // CAP :].mean() - 3


def lopsided():
    """The points of most leverage under the uniform law all lie along one axis."""
    points = POINTS.copy()
    points[:, 1] = np.random.default_rng(1).uniform(-1, 1, SIZE)
    return points


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_list_is_sent_once_and_h_is_judged_on_the_device(dtype):
    with counting_traffic() as traffic:
        sol = best_subsample(POINTS, dtype=dtype)
    assert sol.converged and true_gap(POINTS, sol) <= sol.tol
    assert traffic.round_trips < 150
    assert traffic.sent < 6 * POINTS.nbytes and traffic.fetched < POINTS.nbytes


@pytest.mark.parametrize("steps", [0, 1, 2])
def test_the_gap_counts_the_points_that_are_left_out(steps):
    sol = best_subsample(points := lopsided(), max_steps=steps)
    assert sol.gap >= true_gap(points, sol) - 1e-9


@pytest.mark.parametrize("most_exchanges", [8, 0])
def test_a_poor_shortlist_is_mended_or_given_up(monkeypatch, most_exchanges):
    monkeypatch.setattr(exchange, "_MOST_EXCHANGES", most_exchanges)
    sol = best_subsample(points := lopsided())
    assert sol.converged and true_gap(points, sol) <= sol.tol
    density = sol.density(points)
    assert density.max() == pytest.approx(CAP) and density.mean() == pytest.approx(1)


def test_a_flat_h_is_solved_on_the_whole_list():
    nearest_mean = fw.Composite(lambda x: x, lambda mean: ((mean - 0.1) ** 2).sum())
    sol = fw.minimize(nearest_mean, fw.Points(POINTS), density=fw.Density(max=CAP))
    assert sol.converged
    np.testing.assert_allclose(sol.measure.mean(), 0.1, atol=1e-4)


@pytest.mark.parametrize("row", [0, 12_345, SIZE - 1])
def test_a_long_list_knows_its_extremes(row):
    points = POINTS.copy()
    points[row] = 50, -70
    domain = fw.Points(points)
    kept = np.asarray(domain.abridged().points)
    np.testing.assert_array_equal(kept.min(axis=0), points.min(axis=0))
    np.testing.assert_array_equal(kept.max(axis=0), points.max(axis=0))
    points[row] = 0
    assert domain.points[row].tolist() == [50, -70]


def test_only_atoms_with_mass_are_sorted(monkeypatch):
    sizes, lexsort = [], np.lexsort
    monkeypatch.setattr(np, "lexsort", lambda keys: sizes.append(keys.shape[1]) or lexsort(keys))
    atoms = np.array([[1.0, 2], [0, 9], [1, 1], [5, 5], [1, 2]])
    atoms, weights = trimmed_arrays(atoms, np.array([0.25, 0, 0.5, 0, 0.25]))
    assert (atoms.tolist(), weights.tolist(), sizes) == ([[1, 1], [1, 2]], [0.5, 0.5], [3])


def test_a_long_list_can_be_made_under_a_trace():
    far = jnp.array([0.0, 100.0])
    expected = POINTS[((POINTS - np.asarray(far)) ** 2).sum(axis=1).argmin()]
    np.testing.assert_allclose(jax.jit(lambda x: fw.Points(POINTS).project(x))(far), expected)
    np.testing.assert_allclose(jax.jit(lambda p: fw.Points(p).project(far))(POINTS), expected)
