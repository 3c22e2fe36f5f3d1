"""Spikes of unknown mass, against closed forms, SciPy and their dual certificates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fwprob as fw
from benchmarks import emitters
from benchmarks.trust.spikes import SPIKES
from benchmarks.trust.verdicts import verdict_on
from fwprob._numerics import kernels
from fwprob.objectives import SparseSpikes

UNIT, TIMES = fw.Box(0, 1), np.linspace(0, 1, 60)
PLACES, HEIGHTS = np.array([[0.25], [0.75]]), np.array([2.0, -1.0])


def blur(x, exp=jnp.exp):
    return exp(-0.5 * ((TIMES - x) / 0.04) ** 2)


SHAPES = blur(PLACES, np.exp)
SIGNAL, ENERGY = HEIGHTS @ SHAPES, SHAPES[0] @ SHAPES[0]


def spikes_of(model):
    sol = fw.minimize(model, UNIT)
    assert sol.converged
    return model.spikes(sol.measure)


@pytest.mark.parametrize(
    "options", [{"mass": 10}, {"mass": 10, "signed": True}, {"mass": 1}, {"signed": False}]
)
def test_the_models_own_mass_cannot_be_overruled(options):
    with pytest.raises(ValueError, match="give it budget="):
        fw.minimize(SparseSpikes(blur, SIGNAL, budget=3), UNIT, **options)


def test_a_probability_measure_with_a_coordinate_for_the_sign_is_not_read_as_spikes():
    model = SparseSpikes(lambda x: x[0], [1.0], budget=3)
    with pytest.raises(ValueError, match="budget · sign · weight"):
        model.spikes(fw.Measure([[0.3, 1], [0.7, -1]], [2, 1]))


def test_a_penalty_thresholds_distant_spikes_softly_and_another_compiles_nothing():
    compiled = []
    for threshold in (0.1, 0.0, 1.5, 2.5):
        model = SparseSpikes(blur, SIGNAL + 3, penalty=threshold * ENERGY + 1e-6, background=3)
        (places, heights), kept = spikes_of(model), abs(HEIGHTS) > threshold
        np.testing.assert_allclose(places, PLACES[kept], atol=1e-6)
        np.testing.assert_allclose(heights, (HEIGHTS - threshold * np.sign(HEIGHTS))[kept], 1e-5)
        compiled.append(set(kernels._cache))
    assert compiled[-1] == compiled[0]


@pytest.mark.parametrize(("budget", "heights"), [(2, [1.5, -0.5]), (10, [1.9, -0.9])])
def test_the_tighter_of_a_budget_and_a_penalty_decides(budget, heights):
    model = SparseSpikes(blur, SIGNAL, budget, penalty=0.1 * ENERGY)
    np.testing.assert_allclose(spikes_of(model)[1], heights, 1e-5)


@pytest.mark.slow
def test_non_negative_spikes_leave_the_negative_one_out():
    places, heights = spikes_of(SparseSpikes(blur, SIGNAL, penalty=0.1 * ENERGY, signed=False))
    np.testing.assert_allclose([*places[:, 0], *heights], [0.25, 1.9], 1e-5)


@pytest.mark.slow
def test_counts_without_a_background_meet_the_certificate_of_their_likelihood():
    counts = np.random.default_rng(0).poisson([100, 30] @ SHAPES)
    model = SparseSpikes(blur, counts, penalty=0.5, loss="poisson")
    places, heights = spikes_of(model)
    mean, logs = heights @ blur(places, np.exp), scipy.stats.poisson.logpmf
    deviance = np.sum(logs(counts, counts) - logs(counts, mean))
    assert model(places, heights) == pytest.approx(deviance + 0.5 * heights.sum())
    gains = blur(np.vstack([places, np.linspace(0, 1, 5001)[:, None]]), np.exp) @ (
        counts / mean - 1
    )
    np.testing.assert_allclose([gains.max(), *gains[: len(places)]], 0.5, 1e-5)


@pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "spikes-columns")) for name in SPIKES],
)
def test_generated_problems_are_solved(family):
    for seed in range(3):
        case = SPIKES[family](np.random.default_rng(seed))
        with np.errstate(invalid="ignore"):
            verdict = verdict_on(case, case.solve(), is_float32=False)
        assert verdict.outcome == "converged", verdict


@pytest.mark.parametrize("noise", emitters.NOISES)
def test_the_certificate_is_one_along_a_path_of_penalties(noise):
    image, measure = emitters.Image.drawn(noise, 16, 4, seed=0), None
    for penalty in image.emptying_penalty() * np.array([0.9, 0.2, 0.03]):
        measure = fw.minimize(
            emitters.OBJECTIVES[noise],
            fw.Box([0, 0], 16),
            args=(image.counts, penalty),
            mass=(0, np.inf),
            init=measure,
        ).measure
        atoms, weights = np.asarray(measure.atoms), np.asarray(measure.weights)
        assert image.certificate_error(atoms, weights, penalty) < 1e-5
        assert image.certificate_error(atoms + 0.02, weights, penalty) > 1e-5


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "need a budget or a penalty"),
        ({"penalty": -1}, ValueError, "penalty must be ≥ 0"),
        ({"penalty": np.nan}, ValueError, "penalty must be finite"),
        ({"penalty": [1, 2]}, ValueError, "each penalty in turn"),
        ({"budget": 1, "background": [1, 2]}, ValueError, "background has shape"),
        ({"budget": 1, "signed": "no"}, TypeError, "True or False"),
        ({"budget": 1, "loss": "huber"}, TypeError, 'or else "poisson"'),
        ({"loss": "poisson"}, ValueError, "raw counts"),
        ({"loss": "poisson", "signed": True}, ValueError, "leave signed out"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        SparseSpikes(blur, SIGNAL, **options)


def test_a_traced_budget_is_refused():
    with pytest.raises(ValueError, match="Give a penalty, which may vary"):
        jax.jit(lambda budget: SparseSpikes(blur, SIGNAL, budget))(1.0)


ARRIVALS = 1e-3 + 5e-9 * np.arange(120)


def echo(metres, exp=jnp.exp):
    return exp(-0.5 * ((ARRIVALS - 2 * metres / 3e8) / 1e-8) ** 2)


@pytest.mark.parametrize(("end", "penalty"), [(5e5, 0.0), (np.inf, 0.1)])
def test_two_narrow_echoes_far_from_any_start_are_found(end, penalty):
    heard = 5 * echo(150015, np.exp) + 2 * echo(150060, np.exp)
    sol = fw.minimize(SparseSpikes(echo, heard, penalty=penalty, signed=False), fw.Box(0, end))
    shrunk = np.array([5, 2]) - penalty / np.sum(echo(150015, np.exp) ** 2)
    found = sol.measure.integrate(lambda x: abs(x - np.array([150015, 150060])) < 1e-3)
    assert sol.converged and found == pytest.approx(shrunk, abs=1e-5)


@pytest.mark.parametrize("end", [2.0, np.inf])
def test_no_spike_is_left_where_there_are_no_data(end):
    model = SparseSpikes(blur, 5 * blur(0.25, np.exp) + 2 * blur(0.75, np.exp), signed=False)
    sol = fw.minimize(model, fw.Box(0, end))
    assert sol.converged and sol.measure.mass == pytest.approx(7, abs=1e-5)
