"""`NormalMeans`, against ashr's published fits and SciPy's truncated normal."""

import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from fwprob.objectives.mixtures._intervals import log_mean_density

NormalMeans, PRIORS = fw.objectives.NormalMeans, ["normal", "symmetric", "unimodal"]


def effects():
    rng = np.random.default_rng(1)
    theta = np.where(rng.random(2000) < 0.7, 0, 2 * rng.standard_t(5, 2000))
    scale = rng.uniform(0.5, 2, 2000)
    return theta + scale * rng.normal(size=2000), scale


@pytest.mark.parametrize(
    ("prior", "penalised", "null", "signs"),
    [
        ("normal", -3904.4592, 0.718, 97),
        ("symmetric", -3901.6106, 0.759, 97),
        ("unimodal", -3898.7860, 0.753, 95),
    ],
)
def test_it_reaches_ashrs_fine_grid(prior, penalised, null, signs):
    model = NormalMeans(*effects(), prior, null_count=9)
    sol = fw.minimize(model, model.domain())
    found = model.log_likelihood(sol) + 9 * np.log(model.null_share(sol))
    assert sol.converged and penalised <= found < penalised + 0.01
    assert -2000 * sol.value == pytest.approx(found)
    assert model.null_share(sol) == pytest.approx(null, abs=1e-3)
    assert np.sum(abs(sol.measure.atoms) < 0.5) == np.sum(sol.measure.atoms == 0) == 1
    assert np.sum(model.posterior(sol).lfsr() < 0.05) == signs


def log_mass(a, b):
    a, b = (-b, -a) if a + b > 0 else (a, b)
    upper = scipy.special.log_ndtr(b)
    return upper + np.log(-np.expm1(scipy.special.log_ndtr(a) - upper))


@given(st.floats(-300, 300), st.floats(-4, 3))
def test_the_mass_of_an_interval_anywhere(centre, log_half_width):
    half = 10**log_half_width
    expected = log_mass(centre - half, centre + half) - np.log(2 * half)
    found = log_mean_density(np.float64(centre), np.float64(half))
    assert found == pytest.approx(expected, rel=1e-12, abs=1e-9)


def parts_of(prior, x, y, scale):
    """The log-likelihood of a part, and the posterior in it."""
    if prior == "normal":
        total, shrinkage = np.hypot(x, scale), x**2 / (x**2 + scale**2)
        law = scipy.stats.norm(shrinkage * y, scale * shrinkage**0.5)
        return scipy.stats.norm.logpdf(y, 0, total), law
    ends = np.sort([-x if prior == "symmetric" else 0, x])
    a, b = (ends - y) / scale
    return log_mass(a, b) - np.log(np.ptp(ends)), scipy.stats.truncnorm(a, b, y, scale)


@pytest.mark.parametrize("prior", PRIORS)
def test_the_posterior_is_of_the_effect_even_far_out(prior):
    y, scale = np.array([0.3, -2.5, 4, 40, -60]), np.array([1, 0.7, 2, 1, 1.5])
    widths, weights = [-3.0 if prior == "unimodal" else 3.0, 6.0], [0.5, 0.3, 0.2]
    model = NormalMeans([1.0], 1.0, prior, null_count=9)
    posterior = model.posterior(fw.Measure([0, *widths], weights), y, scale)
    names = "mean", "std", "lfdr", "lfsr"
    found = np.array([getattr(posterior, name)() for name in names])
    ends, beyond = posterior.quantile([0.025, 0.975]), posterior.expect(lambda t: t > 1)
    for i in range(5):
        logs, laws = zip(*(parts_of(prior, x, y[i], scale[i]) for x in widths), strict=True)
        logs = [scipy.stats.norm.logpdf(y[i], 0, scale[i]), *logs]
        null, *shares = scipy.special.softmax(logs + np.log(weights))

        def total(method, *at, laws=laws, shares=shares):
            return sum(p * getattr(law, method)(*at) for p, law in zip(shares, laws, strict=True))

        mean, lfsr = total("mean"), null + min(total("cdf", 0), total("sf", 0))
        spread = sum(
            p * (law.var() + (law.mean() - mean) ** 2) for p, law in zip(shares, laws, strict=True)
        )
        expected = mean, (spread + null * mean**2) ** 0.5, null, lfsr
        np.testing.assert_allclose(found[:, i], expected, rtol=1e-6)
        assert beyond[i] == pytest.approx(total("sf", 1), abs=1e-9)
        for level, end in zip([0.025, 0.975], np.asarray(ends[:, i]), strict=True):
            below = total("cdf", end) + null * (end > 0)
            assert below - 1e-8 <= level <= below + null * (end == 0) + 1e-8


def test_a_row_far_out_is_fitted_and_left_unshrunk():
    y, scale = effects()
    y[0] = 4000 * scale[0]
    sol = fw.minimize(model := NormalMeans(y, scale, null_count=9), model.domain())
    posterior = model.posterior(sol)
    assert sol.converged and abs(posterior.mean()[0] - y[0]) < 0.01 * scale[0]
    assert posterior.lfsr()[0] == 0 and np.all(posterior.lfsr() >= posterior.lfdr() - 1e-12)


def test_by_default_noise_alone_yields_no_discoveries():
    for y in np.random.default_rng(2).normal(size=(4, 300)):
        sol = fw.minimize(model := NormalMeans(y, 1.0), model.domain())
        assert sol.converged and np.sum(model.posterior(sol).lfdr() < 0.05) <= 1


def test_the_penalty_needs_the_null_in_the_domain():
    with pytest.raises(fw.ObjectiveError, match="atom at 0.*null_count=0"):
        fw.minimize(NormalMeans([1.0, 2.0], 1.0), fw.Box(0.1, 5))


def test_frequencies_count_as_repeated_rows():
    law = fw.Measure([0, 2], [1, 1])
    weighted = NormalMeans([1, -3], [1, 2], null_count=4, sample_weight=[3, 1])
    repeated = NormalMeans([1, 1, 1, -3], [1, 1, 1, 2], null_count=4)
    assert weighted(law.atoms, law.weights) == pytest.approx(repeated(law.atoms, law.weights))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 0]), r"scale\[1\] is 0.0. Drop that row"),
        (([1, 2], [1, 1, 1]), "scale has 3 rows"),
        (([1, 2], 1, "laplace"), "prior must be one of"),
        (([1, 2], 1, "normal", -1), "null_count must be at least 0"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        NormalMeans(*arguments)


def test_a_posterior_pressed_against_the_end_of_its_part_keeps_its_spread():
    posterior = NormalMeans([1001.0], 1.0, null_count=0).posterior(fw.Measure([1.0], [1.0]))
    # So far out it is an exponential law of rate 1,000, to within 3 / 1000².
    assert [1 - posterior.mean()[0], posterior.std()[0]] == pytest.approx([1e-3, 1e-3], rel=1e-5)
