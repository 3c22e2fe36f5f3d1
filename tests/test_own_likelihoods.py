"""Likelihoods on many rows get a summary that vouches for each, however they are written."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal

import fwprob as fw
from benchmarks.trust import own_likelihoods
from fwprob._domains import descent
from fwprob._functionals.own_points import own_points

ROWS = 40_000


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("cauchy", 1),
        ("slopes", 2),
        pytest.param("lifetimes", 3, marks=pytest.mark.slow),
        pytest.param("thresholds", 2, marks=pytest.mark.slow),
        pytest.param("folded", 2, marks=pytest.mark.slow),
    ],
)
def test_a_search_on_the_summary_finds_the_true_gap(kind, seed):
    """The seeds are chosen to have a summary, though a few rows may be far sharper than most."""
    rng = np.random.default_rng(seed)
    solve, true_gap = own_likelihoods.posed(getattr(own_likelihoods, kind), rng, ROWS)
    assert fw.Problem(*solve.args, **solve.keywords).functional.summary.row_hints is not None
    sol = solve()
    assert sol.converged
    assert true_gap(np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)) < 2 * sol.tol


def test_a_compiled_descent_finds_the_peak_of_each_row(monkeypatch):
    monkeypatch.setattr(descent, "_WORTH_COMPILING", 500)
    times, rates = np.random.default_rng(0).exponential(size=(600, 1)), fw.Box(0.01, 50)
    problem = fw.Problem(lambda a, w: -jnp.log(a.T * jnp.exp(-times * a.T) @ w).mean(), rates)
    calls, kernel = [], descent._descent_kernel
    monkeypatch.setattr(
        descent, "_descent_kernel", lambda *a, **k: calls.append(1) or kernel(*a, **k)
    )
    with np.errstate(all="ignore"):
        peaks = own_points(problem.functional, problem.domain).points
    assert calls
    np.testing.assert_allclose(peaks, (1 / times).clip(0.01, 50), rtol=0.1)


def test_a_determinant_in_the_kernel_does_not_hide_a_likelihood():
    y, cov = np.random.default_rng(0).normal(size=(12_000, 2)), np.array([[1, 0.3], [0.3, 1]])

    def correlated(atoms, weights):
        return -jnp.log(multivariate_normal.pdf(y[:, None], atoms, cov) @ weights).mean()

    assert fw.Problem(correlated, fw.Box([-5, -5], 5)).functional.summary.row_hints is not None
