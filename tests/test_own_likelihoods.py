"""Each row's peaks are found, and a summary vouches for it, however a likelihood is written."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import multivariate_normal, norm

import fwprob as fw
from benchmarks.trust import own_likelihoods
from fwprob._domains import descent
from fwprob._functionals.own_points import own_points
from fwprob._numerics.settings import solver_settings
from fwprob.objectives import Mixture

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


def broad(x, y):
    return norm.logpdf(y - x)


def spike(x, y, scale):
    return norm.logpdf(y - x - 3, 0, scale)


def both(x, y, scale):
    return jnp.stack([broad(x, y), spike(x, y, scale)], axis=-1)


SHARES = np.array([0.9, 0.1])
CONTAMINATED = {
    "sum": lambda x, y, s: jnp.log(0.9 * jnp.exp(broad(x, y)) + 0.1 * jnp.exp(spike(x, y, s))),
    "logaddexp": lambda x, y, s: jnp.logaddexp(broad(x, y), spike(x, y, s) - 2),
    "logsumexp": lambda x, y, s: logsumexp(both(x, y, s), axis=-1, b=SHARES),
    "product": lambda x, y, s: jnp.log(jnp.exp(both(x, y, s)) @ SHARES),
    "maximum": lambda x, y, s: jnp.maximum(broad(x, y), spike(x, y, s)),
    "heavy spike": lambda x, y, s: jnp.log(jnp.exp(broad(x, y)) + s / (s**2 + (y - x - 3) ** 2)),
}


def with_precise_rows(size):
    rng = np.random.default_rng(0)
    y, scale = rng.choice([-2.0, 2.0], size) + rng.normal(size=size), np.ones(size)
    scale[:3] = 1e-5
    return y[:, None], scale[:, None]


@pytest.mark.parametrize("name", CONTAMINATED)
def test_each_term_of_a_kernel_gives_a_hint(name):
    y, scale = with_precise_rows(1000)

    def objective(atoms, weights):
        return -logsumexp(CONTAMINATED[name](atoms[:, 0], y, scale), axis=1, b=weights).mean()

    hints = fw.Problem(objective, fw.Box(-10, 10)).hints.points
    assert abs(hints - (y[:3, 0] - 3)).min(axis=0).max() < 1e-6


@pytest.mark.parametrize("rows", [300, pytest.param(20_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", ["two spikes", "window"])
def test_a_narrow_peak_on_a_broad_base_gets_an_atom(shape, rows):
    y, s = with_precise_rows(rows)

    def kernel(x):
        if shape == "window":
            inside = (1 + jnp.tanh(5 * (x - y + s) / s)) * (1 + jnp.tanh(5 * (y + s - x) / s)) / s
            return inside + 0.01 * norm.pdf(x, 0, 5)
        return norm.pdf(y - x, 0, 2) + 0.6 * norm.pdf(y - x - 1, 0, s) + norm.pdf(y - x + 1, 0, s)

    sol = fw.minimize(lambda a, w: -jnp.log(kernel(a[:, 0]) @ w).mean(), fw.Box(-10, 10))
    fitted = kernel(sol.measure.atoms[:, 0]) @ sol.measure.weights
    h = 1 - (1 / fitted) @ kernel((y[:3] + np.arange(-1, 2)).ravel()) / rows
    assert sol.converged and h.min() > -2 * sol.tol


def test_rows_beyond_the_numbers_of_float32_get_their_own_points(float32):
    y = np.zeros(2**24 + 6, np.float32)
    y[-6:] = [-9, 9] * 3  # Off the domain, so that these are searched for.
    model = Mixture(lambda x, y: -((y - x[0]) ** 2), y[-6:])
    problem = fw.Problem(model, fw.Box(-1, 1), dtype="float32")
    J = problem.functional.whole.on_rows((jnp.asarray(y), None), None)
    with solver_settings():
        found = own_points(J, problem.domain).points
    assert np.asarray(found)[-6:, 0].tolist() == [-1, 1] * 3
