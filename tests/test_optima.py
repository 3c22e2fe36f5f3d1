"""The default solver against known optima, and its gap against a scan of the closed-form h."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import fwprob as fw
from benchmarks import data, scoring
from fwprob.objectives import GaussianMixture

from .problems import (
    LIKELIHOODS,
    LINE,
    THREE_SPIKES_OPTIMUM,
    nll,
    nll_log_weights,
    random_measure,
    scanned_gap,
    three_spikes,
)

Y = three_spikes()


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_every_way_of_writing_the_likelihood(likelihood):
    sol = fw.minimize(likelihood, LINE, args=(Y,))
    assert sol.converged and sol.gap <= sol.tol
    assert sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=1e-9)
    assert sol.value == pytest.approx(
        float(nll(sol.measure.atoms, sol.measure.weights, Y)), abs=1e-13
    )
    assert sol.measure.atoms.shape == (5, 1) and (sol.measure.weights > 0).all()


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_float32_with_default_settings(likelihood):
    sol = fw.minimize(likelihood, fw.Box(-5, 15), args=(Y,), dtype="float32")
    assert sol.converged and sol.measure.atoms.dtype == np.float32
    assert sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=2e-5)
    assert scanned_gap(Y, sol.measure, -5, 15) < 1.1 * sol.tol < 2e-4


def test_float32_names_the_switch_when_asked_for_too_much():
    sol = fw.minimize(nll, fw.Box(-5, 15), args=(Y,), tol=1e-10, dtype="float32")
    assert sol.status == fw.Status.PRECISION_LIMIT and "jax_enable_x64" in sol.message
    assert sol.steps < 30 and sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=2e-5)


@pytest.mark.slow
def test_ten_dimensions():
    """The last well has a tiny basin, which no atom and no observation lies in."""
    y = data.ten_dimensions()
    model = GaussianMixture(y)
    sol = fw.minimize(model, model.domain(), tol=1e-5)
    answer = np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)
    assert sol.converged and scoring.mixture_gap(y, *answer) < 1.01e-5
    assert scoring.mixture_value(y, *answer) == pytest.approx(16.0257209, abs=1e-6)


def test_the_default_tolerance_ignores_shift_and_scale():
    def affine(atoms, weights, y, a, c):
        return a * nll(atoms, weights, y) + c

    base, shifted, scaled = (
        fw.minimize(affine, LINE, args=(Y, a, c)) for a, c in [(1.0, 0.0), (1.0, 1e6), (1e-6, 0.0)]
    )
    assert shifted.tol == pytest.approx(base.tol, rel=1e-3)
    assert scaled.tol == pytest.approx(1e-6 * base.tol, rel=1e-3)
    for other in (shifted, scaled):
        assert other.converged
        np.testing.assert_allclose(other.measure.atoms, base.measure.atoms, atol=1e-4)
        np.testing.assert_allclose(other.measure.weights, base.measure.weights, atol=1e-4)


SMALL = three_spikes(300, seed=1)
HARD = {  # y, scale, lower, upper
    "clusters in a wide domain": (SMALL, 1.0, -500.0, 500.0),
    "narrow kernel everywhere": (np.random.default_rng(2).random(300), 1e-3, 0.0, 1.0),
    "outlier": (np.append(SMALL[1:], 112.0), 1.0, -5.0, 115.0),
    "shifted": (SMALL + 1e6, 1.0, 1e6 - 5, 1e6 + 15),
    "scaled": (SMALL * 1e-6, 1e-6, -5e-6, 15e-6),
}


@pytest.mark.parametrize(
    ("case", "form"),
    [
        pytest.param(case, form, marks=[pytest.mark.slow] * ("narrow" in case and form == "model"))
        for case in HARD
        for form in ("plain", "model")
    ],
)
def test_the_gap_agrees_with_a_dense_scan(case, form):
    y, scale, lower, upper = HARD[case]
    objective, args = (nll, (y, scale)) if form == "plain" else (GaussianMixture(y, scale), ())
    for max_steps in (1, None):
        sol = fw.minimize(objective, fw.Box(lower, upper), args=args, max_steps=max_steps)
        truth = scanned_gap(y, sol.measure, lower, upper, scale)
        assert sol.gap == pytest.approx(truth, rel=1e-3, abs=2e-9)
    assert sol.converged and truth < 2e-7


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0.3, 2.0, 6.0]))
def test_converged_means_optimal_on_random_data(seed, spread):
    rng = np.random.default_rng(seed)
    y = spread * rng.standard_t(4, 300).clip(-6, 6) + rng.standard_normal(300)
    sol = fw.minimize(nll, fw.Box(y.min(), y.max()), args=(y, 1.0))
    assert sol.converged
    assert scanned_gap(y, sol.measure, y.min(), y.max()) <= 1.01 * sol.tol + 1e-12


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_certify_agrees_with_a_scan_at_any_measure(seed):
    measure = random_measure(LINE, seed, 12)
    certificate = fw.certify(nll, measure, LINE, args=(Y,))
    assert certificate.gap == pytest.approx(scanned_gap(Y, measure, -5, 15), rel=1e-6)
    assert certificate.gap >= certificate.value - THREE_SPIKES_OPTIMUM
    h = fw.influence(nll, measure, args=(Y,))
    assert h(certificate.witness[None])[0] == pytest.approx(-certificate.gap)


@pytest.mark.parametrize("likelihood", [nll, nll_log_weights])
@pytest.mark.parametrize("outlier", [25.0, 40.0, 112.0])
def test_a_warm_start_that_makes_an_observation_all_but_impossible(likelihood, outlier):
    y, domain = np.append(SMALL[1:], outlier), fw.Box(-5.0, 115.0)
    start = fw.Measure([-1, 1, 10], [1, 1, 1])
    sol = fw.minimize(likelihood, domain, args=(y, 1.0), init=start)
    assert sol.converged and scanned_gap(y, sol.measure, -5, 115) < 2e-7
    assert "mixed into init" in sol.message


def test_a_start_that_is_already_optimal():
    first = fw.minimize(nll, LINE, args=(Y,))
    again = fw.minimize(nll, LINE, args=(Y,), init=first.measure)
    assert again.converged and again.steps == 0 and len(again.history.gap) == 0
    np.testing.assert_array_equal(again.measure.atoms, first.measure.atoms)


@pytest.mark.parametrize("y", [[3], [3] * 20])
def test_one_observation_and_identical_ones(y):
    model = GaussianMixture(y)
    for sol in (fw.minimize(nll, LINE, args=(y,)), fw.minimize(model, model.domain())):
        assert sol.converged and sol.value == pytest.approx(np.log(2 * np.pi) / 2, abs=1e-9)
        np.testing.assert_allclose(sol.measure.atoms, [[3]], atol=1e-5)


def test_a_flat_stationary_start_is_not_believed():
    start = fw.Measure([-0.5, 0.5], [1, 1])
    sol = fw.minimize(lambda x, w: -((w @ x[:, 0]) ** 2), fw.Box(-1, 1), init=start)
    assert sol.converged and sol.value == pytest.approx(-1)
    assert "mixed into init" in sol.message and "flat there" in " ".join(repr(sol).split())


def test_a_flat_optimal_start_is_kept():
    sol = fw.minimize(
        lambda x, w: (w @ x[:, 0]) ** 2, fw.Box(-1, 1), init=fw.Measure([-0.5, 0.5], [1, 1])
    )
    assert sol.converged and sol.measure.atoms.tolist() == [[-0.5], [0.5]]
    assert "init" not in sol.message


def test_a_likelihood_that_is_nan_only_on_a_face():
    def poisson(atoms, weights, y):
        rate, y = atoms[:, 0], y[:, None]
        return -jnp.mean(jnp.log(jnp.exp(y * jnp.log(rate) - rate) @ weights))

    y = np.array([0] * 30 + [1, 4, 5, 5, 6, 7])
    sol = fw.minimize(poisson, fw.Box(0, 10), args=(y,))
    truth = fw.minimize(fw.objectives.PoissonMixture(y), fw.Box(0, 10))
    assert sol.converged
    assert sol.value + scipy.special.gammaln(y + 1).mean() == pytest.approx(truth.value, abs=1e-9)
