"""Quick forms of `benchmarks/stochastic.py`, and the promises about draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from benchmarks import sampled_problems as problems
from benchmarks.sampled_problems import MEAN, growing, intervals, paths
from fwprob.objectives import GaussianMixture, OneHiddenLayer, PMeans, VolunteerPlacement

from .problems import counting_compilations, random_measure, three_spikes

KNOWN = problems.calibration()
LOSS, UNIT = KNOWN.objective.loss, KNOWN.domain
DEMAND = np.random.default_rng(0).random((4, 2))


def test_growing_samples_attain_the_rate_and_compile_once():
    solver, k = growing(KNOWN), np.arange(1, 41)
    paths(KNOWN, solver, 2, 1)
    with counting_compilations() as events:
        errors = paths(KNOWN, solver, 40, 8)[:, 1:]
    # An accelerator compiles each kind of descent when it is first needed, which may be late.
    assert [name for name in events if "descent" not in name] == []
    assert np.polyfit(np.log(k[4:]), np.log(errors.mean(axis=0)[4:]), 1)[0] < -1
    assert (errors[:, 30:].max(axis=1) * 40**0.5 < errors[:, :5].max(axis=1)).all()


def test_the_fixed_step_recursion_settles_under_its_plateau():
    solver = fw.FrankWolfe.fixed_step(0.02, smoothness=1.7, noise=0.8)
    assert solver.samples == 2215 and solver.oracle.tolerance == pytest.approx(0.034)
    errors = paths(KNOWN, solver, 60, 3)
    assert errors[:, 40:].mean() < errors[0, 0] / 20 < 4 * 1.7 * 0.02


@pytest.mark.slow
def test_the_non_convex_recursion_returns_a_random_iterate():
    known, solver = problems.concave(), fw.FrankWolfe.nonconvex(36, smoothness=1.7, excess=0.45)
    longer = fw.FrankWolfe.nonconvex(144, smoothness=1.7, excess=0.45)
    # The mean gap is of order 1/√T.
    ratio = paths(known, longer, 143, 2).mean() / paths(known, solver, 35, 5).mean()
    assert ratio == pytest.approx(0.5, abs=0.12)
    chosen = set()
    for seed in range(5):
        sol = fw.minimize(known.objective, UNIT, solver, key=jax.random.key(seed))
        assert np.diff(sol.history.num_samples).tolist() == [36] * 35
        chosen |= set(np.flatnonzero(sol.history.value == sol.value))
    assert len(chosen) >= 3


def test_intervals_cover_and_are_not_wide():
    covered, widths = intervals(KNOWN, 60, 6000)
    assert covered >= 0.88 and 1 < widths.mean() < 1.5


def test_the_default_converges_within_its_tolerance_and_repeats():
    first, again, other = (
        fw.minimize(
            KNOWN.objective, UNIT, tol=0.03, init=fw.Measure([1], [1]), key=jax.random.key(seed)
        )
        for seed in (1, 1, 2)
    )
    mean = float(first.measure.mean()[0])
    assert first.converged and 2 * abs(mean - MEAN) * max(mean, 1 - mean) < 0.03
    size = np.diff(first.history.num_samples, prepend=1024)[-1]
    assert first.value_stderr == pytest.approx(KNOWN.deviation / size**0.5, rel=0.1)
    assert any(first.gap_stderr == pytest.approx(s / size**0.5, rel=0.1) for s in (mean, 1 - mean))
    assert first.value == again.value != other.value


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("budget", [1, 10, 5000])
def test_the_budget_is_kept(budget):
    sol = fw.minimize(KNOWN.objective, UNIT, tol=1e-6, max_samples=budget)
    assert sol.status == fw.Status.MAX_SAMPLES and "max_samples" in sol.message
    assert sol.history.num_samples[-1:].tolist() in ([budget], [])


def simulate(seed, n):
    return np.random.default_rng(seed).normal(MEAN, 0.5, n)


def test_algorithm_2_on_a_simulator_outside_jax():
    solver = fw.FullyCorrective(False, 1, False, samples=lambda k: 50 * (k + 2) ** 2)
    sol = fw.minimize(fw.Expectation.from_batches(LOSS, simulate), UNIT, solver, tol=0, max_steps=8)
    assert np.diff(sol.history.num_samples).tolist() == (50 * np.arange(4, 11) ** 2).tolist()
    assert sol.measure.mean()[0] == pytest.approx(MEAN, abs=4 * 0.5 / 4050**0.5)
    lower, upper = sol.confidence_interval(0.9999)
    assert lower < KNOWN.optimum < upper < lower + 0.05


def test_the_sampled_influence_is_the_closed_form_at_the_sample_mean():
    seeds = []

    def draw(seed, n):
        seeds.append(seed)
        return simulate(seed, n)

    mu, x = random_measure(UNIT, 0), np.array([0.0, 0.4, 1.0])
    h = fw.influence(fw.Expectation.from_batches(LOSS, draw), mu, num_samples=700)
    slope = 2 * (mu.mean()[0] - simulate(seeds[0], 700).mean())
    np.testing.assert_allclose(h(x), slope * (x - mu.mean()[0]))
    assert jax.grad(lambda x: h(x[None])[0])(jnp.array(0.4)) == pytest.approx(float(slope))


@pytest.mark.parametrize(
    "build",
    [
        lambda: PMeans(DEMAND, demand_weight=[1, 2, 3, 4], responders=2),
        lambda: VolunteerPlacement(
            DEMAND, lambda t: 0.1 + 0.8 * jnp.exp(-3 * t), 3, demand_weight=[1, 2, 3, 4]
        ),
        lambda: GaussianMixture(three_spikes(20), 3.0, sample_weight=np.arange(20)),
        lambda: OneHiddenLayer(DEMAND, [1, 0, 2, 1]),
    ],
)
def test_sampled_models_are_unbiased(build):
    model = build()
    domain = model.domain(2, 2) if isinstance(model, OneHiddenLayer) else model.domain()
    mu, points = random_measure(domain, 0), random_measure(domain, 1).atoms
    exact = np.asarray(fw.influence(model, mu)(points))
    sampled = fw.influence(model.sampled(), mu, num_samples=200_000)(points)
    np.testing.assert_allclose(sampled, exact, atol=0.02 * np.abs(exact).max())


def test_sampled_p_means_converges_without_gradients():
    model = PMeans(DEMAND)
    sol = fw.minimize(model.sampled(), model.domain(), tol=0.04)
    points = random_measure(model.domain(), 0, 5000).atoms
    assert sol.converged and fw.influence(model, sol.measure)(points).min() > -0.04


def test_a_late_nan_is_reported():
    def rarely_nan(key):
        u = jax.random.uniform(key)
        return jnp.where(u < 2e-5, jnp.nan, u)

    objective = fw.Expectation(lambda x, w, z: w @ (x[:, 0] > z), rarely_nan)
    sol = fw.minimize(objective, fw.Points([0.2, 0.5]), fw.FrankWolfe(0.01, samples=20_000), tol=0)
    assert sol.status == fw.Status.NAN_DRAW and "NaN" in sol.message


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: fw.Expectation(LOSS, lambda key: jax.random.normal(jax.random.key(0))),
            "ignores its key",
        ),
        (lambda: fw.Expectation(LOSS, lambda key: np.random.normal()), "ignores its key"),
        (lambda: fw.Expectation(LOSS, lambda key: jnp.log(jax.random.normal(key))), "yields NaN"),
        (
            lambda: fw.Expectation(LOSS, lambda key: jnp.ones(jax.random.poisson(key, 3))),
            "change shape",
        ),
        (lambda: fw.Expectation(lambda x, w, z: w * z, jax.random.normal), "must return a scalar"),
        (
            lambda: fw.Expectation.from_batches(LOSS, lambda seed, n: simulate(0, n)),
            "ignores its seed",
        ),
        (lambda: fw.Expectation.from_batches(LOSS, lambda seed, n: simulate(None, n)), "same seed"),
        (lambda: fw.Expectation.from_batches(LOSS, lambda seed, n: simulate(seed, 5)), "rows"),
        (
            lambda: fw.Expectation.from_batches(LOSS, lambda s, n: simulate(s, (n, 1 + s % 2))),
            "changed shape",
        ),
        (lambda: fw.FrankWolfe(samples=0), "at least 1"),
        (lambda: fw.FullyCorrective(samples=lambda k: 5 - k), r"samples\(k\)\[5\]"),
        (lambda: fw.FrankWolfe.fixed_step(1.5, smoothness=1, noise=1), r"\(0, 1\]"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        fw.minimize(build(), UNIT)


@pytest.mark.slow
def test_the_interval_covers_an_optimum_that_is_noisier_than_the_measure_found():
    # Staking nothing has no variance, and is the sample's optimum nearly half the time.
    bet = fw.Expectation(lambda x, w, z: w @ x[:, 0] * (z - 0.005), jax.random.normal)
    solutions = (fw.minimize(bet, UNIT, key=jax.random.key(k), max_samples=6000) for k in range(40))
    ends = np.array([sol.confidence_interval(0.95) for sol in solutions])
    assert np.mean((ends[:, 0] <= -0.005) & (ends[:, 1] >= -0.005)) >= 0.9


def test_a_fit_is_judged_and_restarted_on_draws_that_it_has_not_seen():
    seeds = set()

    def draw(seed, n):
        seeds.add(seed)
        return np.random.default_rng(seed).normal(0.3, 0.5, n)

    def seeds_of(call, *args, **options):
        objective = fw.Expectation.from_batches(LOSS, draw)  # Afresh, since it caches its batches.
        before = set(seeds)
        return call(objective, *args, **options), set(seeds) - before

    sol, fitted = seeds_of(fw.minimize, UNIT, max_samples=6000)
    assert len(fitted) >= 3
    assert len(seeds_of(fw.certify, sol.measure, UNIT)[1]) >= 9  # 10,000 draws, in blocks of 1,024.
    assert len(seeds_of(fw.minimize, UNIT, init=sol.measure, max_samples=6000)[1]) >= 3
