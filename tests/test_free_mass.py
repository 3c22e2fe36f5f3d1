"""Non-negative measures whose mass is not one."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import fwprob as fw

ANY = (0, np.inf)
UNIT, TIMES = fw.Box(0, 1), np.linspace(0, 1, 50)
PLACES, HEIGHTS = np.array([0.3, 0.5, 0.8]), np.array([30.0, 10.0, 20.0])


def blur(x, xp=np):
    return xp.exp(-0.5 * ((TIMES[:, None] - x) / 0.05) ** 2)


SIGNAL = blur(PLACES) @ HEIGHTS


def misfit(atoms, weights, signal, penalty):
    return jnp.sum((blur(atoms[:, 0], jnp) @ weights - signal) ** 2) / 2 + penalty * weights.sum()


def least_squares(atoms, weights, target):
    return jnp.sum((weights @ atoms - target) ** 2)


def scanned_gap(mu, signal, penalty, lower, upper):
    """∫ g dμ less the least that any allowed mass at one point of a fine grid gives."""
    x, w = np.asarray(mu.atoms)[:, 0], np.asarray(mu.weights)
    residual = blur(x) @ w - signal
    least = (residual @ blur(np.linspace(0, 1, 20_001)) + penalty).min()
    return (residual @ blur(x) + penalty) @ w - min(lower * least, upper * least)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.sampled_from([1e-4, 1.0, 1e5]))
def test_non_negative_least_squares_agrees_with_scipy(seed, scale):
    rng = np.random.default_rng(seed)
    columns, target = rng.normal(size=(12, 20)), scale * rng.normal(size=20)
    sol = fw.minimize(least_squares, fw.Points(columns), args=(target,), mass=ANY)
    weights, norm = scipy.optimize.nnls(columns.T, target)
    assert sol.converged and sol.value == pytest.approx(norm**2, rel=1e-9)
    assert sol.measure.mass == pytest.approx(weights.sum(), rel=1e-5)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_noiseless_spikes_are_recovered_in_any_unit(scale):
    sol = fw.minimize(misfit, UNIT, args=(scale * SIGNAL, 0.0), mass=ANY)
    assert sol.converged
    np.testing.assert_allclose(sol.measure.atoms[:, 0], PLACES, atol=1e-6)
    np.testing.assert_allclose(sol.measure.weights, scale * HEIGHTS, rtol=1e-5)


@pytest.mark.parametrize(
    ("mass", "binding"),
    [(ANY, None), ((1, 100), None), ((0, 40), 40), ((70, 100), 70), ((70, np.inf), 70), (50, 50)],
)
def test_the_gap_holds_over_every_allowed_mass(mass, binding):
    sol = fw.minimize(misfit, UNIT, args=(SIGNAL, 1.0), mass=mass)
    lower, upper = np.broadcast_to(mass, 2)
    upper = upper if upper < np.inf else 2 * sol.measure.mass
    assert sol.converged and scanned_gap(sol.measure, SIGNAL, 1.0, lower, upper) <= sol.tol
    assert sol.value == pytest.approx(misfit(sol.measure.atoms, sol.measure.weights, SIGNAL, 1.0))
    assert binding is None or sol.measure.mass == pytest.approx(binding, rel=1e-12)
    assert ("twice" in sol.message) == (np.max(mass) == np.inf)


@pytest.mark.parametrize("mass", [(0, 40), (0, 100), (70, 100)])
def test_the_gap_of_a_start_is_the_scanned_one(mass):
    init = fw.Measure([0.2, 0.6], np.full(2, np.mean(mass) / 2), normalize=False)
    sol = fw.minimize(misfit, UNIT, args=(SIGNAL, 1.0), mass=mass, init=init, max_steps=0)
    assert sol.gap == pytest.approx(scanned_gap(sol.measure, SIGNAL, 1.0, *mass), rel=1e-6)
    np.testing.assert_allclose(sol.measure.weights, init.weights)


def test_a_large_penalty_leaves_the_zero_measure():
    sol = fw.minimize(misfit, UNIT, args=(SIGNAL, 1e4), mass=ANY)
    assert sol.converged and sol.measure.mass == 0
    assert sol.value == pytest.approx(SIGNAL @ SIGNAL / 2) and "Measure" in repr(sol)
    again = fw.minimize(misfit, UNIT, args=(SIGNAL, 0.0), mass=ANY, init=sol.measure)
    assert again.converged and again.measure.mass == pytest.approx(HEIGHTS.sum())


def test_a_poisson_likelihood_finds_the_total_count():
    y = np.random.default_rng(0).normal(0.5, 0.15, 300)
    intensity = fw.Composite(
        lambda x, y: jnp.append(jnp.exp(-0.5 * ((y - x) / 0.1) ** 2), 1.0),
        lambda integral, _: integral[1] / len(y) - jnp.log(integral[0]),
        data=y,
    )
    sol = fw.minimize(intensity, UNIT, mass=ANY)
    law = fw.minimize(fw.objectives.GaussianMixture(y, 0.1), UNIT).measure
    assert sol.converged and sol.measure.mass == pytest.approx(len(y), rel=1e-6)
    np.testing.assert_allclose(sol.measure.mean(), law.mean(), atol=1e-6)


def test_an_objective_with_no_minimum_is_reported():
    sol = fw.minimize(lambda x, w: w @ (x[:, 0] - 0.5), UNIT, mass=ANY)
    assert sol.status == fw.Status.UNBOUNDED and "upper bound" in sol.message


@pytest.mark.parametrize("mass", [0, -1, (2, 1), (0, 0), np.inf, (0, 1, 2), np.nan])
def test_a_bad_mass_is_refused(mass):
    with pytest.raises(ValueError, match="mass must be a positive number"):
        fw.minimize(misfit, UNIT, args=(SIGNAL, 1.0), mass=mass)


def test_a_measure_keeps_its_mass_in_a_file_that_an_older_reader_refuses(tmp_path):
    fw.Measure(PLACES, HEIGHTS, normalize=False).save(tmp_path / "any.npz")
    fw.Measure(PLACES, HEIGHTS).save(tmp_path / "law.npz")
    assert [np.load(tmp_path / f"{n}.npz")["format_version"] for n in ("any", "law")] == [2, 1]
    loaded = fw.Measure.load(tmp_path / "any.npz")
    assert (loaded.weights == HEIGHTS).all() and loaded.integrate(lambda x: 1.0) == 60
    assert loaded.mean() == pytest.approx(PLACES @ HEIGHTS / 60)


def test_a_measure_of_another_mass_is_not_taken_for_a_probability():
    measure = fw.Measure(PLACES, HEIGHTS, normalize=False)
    with pytest.raises(ValueError, match="mass"):
        fw.certify(misfit, measure, UNIT, args=(SIGNAL, 1.0))


@pytest.mark.parametrize(
    ("gain", "options"),
    [
        (1e-19, {}),
        (1e20, {}),
        (1e-6, {"tol": 1e-3}),
        (1.0, {"tol": 1e-6, "init": fw.Measure([0.5], [1e-12], normalize=False)}),
        (1e-9, {"tol": 1e-3, "init": fw.Measure([0.5], [0], normalize=False)}),
        (1.0, {"mass": (0, 1e30)}),
        (1e20, {"mass": (0, 1)}),
    ],
)
def test_neither_the_start_nor_a_distant_bound_sets_the_scale_of_the_mass(gain, options):
    def amplified(atoms, weights, gain):
        return misfit(atoms, gain * weights, SIGNAL, 1.0)

    sol = fw.minimize(amplified, UNIT, args=(gain,), **{"mass": ANY} | options)
    best = fw.minimize(misfit, UNIT, args=(SIGNAL, 1.0), mass=(0, 100))
    assert sol.converged and sol.value == pytest.approx(best.value, abs=options.get("tol", 1e-6))
    assert "the gap holds up to" in sol.message


def test_thousands_of_rows_converge_although_a_subsample_would_want_another_mass():
    rng = np.random.default_rng(0)
    t = rng.random(6000)
    y = 3 * np.exp(-200 * (t - 0.3) ** 2) + 0.05 * rng.normal(size=len(t))
    model = fw.Composite(
        lambda x, row: jnp.exp(-200 * (row[0] - x[0]) ** 2),
        lambda integral, row: (integral - row[1]) ** 2 / 2,
        data=np.column_stack([t, y]),
    )
    sol = fw.minimize(model, UNIT, mass=ANY)
    x, grid = np.asarray(sol.measure.atoms)[:, 0], np.linspace(0, 1, 501)
    residual = np.exp(-200 * (t[:, None] - x) ** 2) @ np.asarray(sol.measure.weights) - y
    g = residual @ np.exp(-200 * (t[:, None] - grid) ** 2) / len(t)
    assert sol.converged and -2 * sol.measure.mass * g.min() <= sol.tol


def test_atoms_that_meet_as_a_baseline_is_fitted_are_merged():
    t = np.linspace(0, 1, 60)
    y = np.exp(-300 * (t[:, None] - np.array([0.2, 0.7])) ** 2) @ [3, 5] + 2
    y += 0.05 * np.random.default_rng(12).normal(size=len(t))

    def with_baseline(atoms, weights, baseline):
        fitted = jnp.exp(-300 * (t[:, None] - atoms[:, 0]) ** 2) @ weights + baseline
        return jnp.sum((fitted - y) ** 2) / 2 + 0.3 * weights.sum()

    sol = fw.minimize(with_baseline, UNIT, params=0.0, mass=ANY)
    assert sol.converged and len(sol.measure.weights) == 2


@pytest.mark.parametrize("heights", [HEIGHTS / 2, 0 * HEIGHTS])
def test_a_linearisation_is_the_derivative_in_added_mass(heights):
    problem, x = fw.Problem(misfit, UNIT, args=(SIGNAL, 1.0), mass=ANY), np.array([0.1, 0.45])
    at = problem.linearize(fw.Measure(PLACES, heights, normalize=False))
    residual = blur(PLACES) @ heights - SIGNAL
    np.testing.assert_allclose(at.influence(x), residual @ blur(x) + 1)
    slopes = residual @ (blur(x) * (TIMES[:, None] - x)) / 0.05**2
    np.testing.assert_allclose(at.slope(x)[:, 0], slopes)


def cancelling(atoms, weights, reward):
    return (weights @ (atoms[:, 0] - 0.5) - 1) ** 2 - reward * weights.sum()


@pytest.mark.parametrize("reward", [1e-6, 1.0, 1e3])
def test_a_fall_without_bound_is_seen_although_its_terms_cancel(reward):
    sol = fw.minimize(cancelling, fw.Box(0, 1), args=(reward,), mass=(0, np.inf))
    assert sol.status == fw.Status.UNBOUNDED


@pytest.mark.parametrize("most", [1e3, 1e13, 1e15])
def test_a_mass_whose_terms_cancel_converges_only_at_its_bound(most):
    sol = fw.minimize(cancelling, fw.Box(0, 1), args=(1e-6,), mass=(0, most))
    assert sol.converged or most > 1e3
    assert not sol.converged or sol.value == pytest.approx(-1e-6 * most, rel=1e-2)


def crowded_bowl(atoms, weights, depth):
    return weights @ ((atoms[:, 0] - 1) ** 4 - depth) + weights.sum() ** 2


@pytest.mark.parametrize(
    ("width", "mass", "constraints"),
    [(1e7, ANY, []), (1e4, (0, 10), []), (1e4, ANY, [fw.Moment(lambda x: 1.0, upper=7)])],
)
def test_the_zero_measure_is_optimal_on_a_wide_domain_only_if_no_place_gains(
    width, mass, constraints
):
    for depth in np.array([1.0, 1e-3, -1e-3, -1.0]):
        options = {"args": (np.array(depth),), "mass": mass, "constraints": constraints}
        sol = fw.minimize(crowded_bowl, fw.Box(0, width), **options)
        assert sol.converged and sol.value == pytest.approx(-(max(depth, 0) ** 2) / 4, rel=1e-5)


def test_a_measure_that_does_no_better_than_none_converges():
    sol = fw.minimize(lambda x, w: w @ (x[:, 0] - 0.3) ** 2, UNIT, mass=ANY)
    assert sol.converged and sol.value < 1e-20


def test_an_optimal_mass_beyond_reach_is_not_called_unbounded():
    sol = fw.minimize(lambda x, w: (1e-40 * w @ (1 + x[:, 0]) - 1) ** 2, UNIT, mass=ANY)
    assert sol.status != fw.Status.UNBOUNDED and (not sol.converged or sol.value < 1e-9)
