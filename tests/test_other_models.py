import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import fwprob as fw
from fwprob.objectives import (
    Calibration,
    CumulativeResidualEntropy,
    MaximumMeanDiscrepancy,
    OneHiddenLayer,
    SparseSpikes,
)

from .problems import random_measure

UNIT = fw.Box(0, 1)
RNG = np.random.default_rng(0)
INPUTS, SAMPLE, TIMES = RNG.normal(size=(200, 2)), RNG.random((30, 2)), np.linspace(0, 1, 60)


def draws(domain):
    mu = random_measure(domain, 1)
    return (
        mu,
        np.asarray(mu.atoms),
        np.asarray(mu.weights),
        np.asarray(random_measure(domain, 2).atoms),
    )


def assert_is_least_squares(model, domain, features, target, factor):
    """Check J = factor ‖∫ features dμ − target‖², and its influence function."""
    mu, atoms, weights, points = draws(domain)
    fit = weights @ features(atoms)
    assert model(atoms, weights) == pytest.approx(factor * np.sum((fit - target) ** 2))
    h = 2 * factor * (features(points) - fit) @ (fit - target)
    np.testing.assert_allclose(fw.influence(model, mu)(points), h)


def powers(x):
    return x ** np.arange(1, 4)


def test_calibration():
    model = Calibration(powers, [1 / 2, 1 / 3, 1 / 4])
    assert_is_least_squares(model, UNIT, powers, [1 / 2, 1 / 3, 1 / 4], 1)
    sol = fw.minimize(model, UNIT)
    assert sol.converged and sol.value < 1e-20
    beyond = fw.minimize(Calibration(powers, [2, 2, 2]), UNIT)
    assert beyond.converged and beyond.value == pytest.approx(3)


def test_cumulative_residual_entropy():
    model, domain = CumulativeResidualEntropy(), fw.Box(1, 4)
    mu, atoms, weights, points = draws(domain)
    points, levels = points[points < atoms.max()], np.linspace(1, atoms.max() - 1e-9, 100_000)
    S = (levels[:, None] < atoms.T) @ weights
    h = np.trapezoid((1 + np.log(S)) * ((points[:, None] > levels) - S), levels)
    np.testing.assert_allclose(fw.influence(model, mu)(points), h, atol=2e-4)
    sol = fw.minimize(model, domain)
    assert sol.converged and sol.value == pytest.approx(-3 / np.e)
    assert sol.measure.atoms.tolist() == [[1], [4]]
    assert sol.measure.weights[1] == pytest.approx(1 / np.e)


def neurons(theta, inputs=INPUTS):
    return theta[:, :1] * np.tanh(theta[:, 1:3] @ inputs.T + theta[:, 3:])


def test_a_teacher_network_is_recovered():
    teacher = np.array([[0.6, 1.5, -1, 0.5], [-0.4, 0.5, 2, -1]])
    model = OneHiddenLayer(INPUTS, neurons(teacher).sum(0))
    domain = model.domain(amplitude=1, bound=3)
    assert_is_least_squares(model, domain, neurons, neurons(teacher).sum(0), 1 / 200)
    sol = fw.minimize(model, domain)
    assert sol.converged
    np.testing.assert_allclose(
        model.predict(sol.measure, 5 * SAMPLE), neurons(teacher, 5 * SAMPLE).sum(0), atol=1e-7
    )


def blur(x):
    return jnp.exp(-0.5 * ((TIMES - x) / 0.04) ** 2)


def test_spikes_of_both_signs_are_recovered():
    locations, amplitudes = np.array([[0.2], [0.5], [0.8]]), np.array([1, -0.7, 0.5])
    y = amplitudes @ blur(locations)
    model = SparseSpikes(blur, y, budget=2.2)
    domain = model.domain(UNIT)
    _, atoms, weights, points = draws(domain)
    weights = weights * np.cos(np.arange(len(weights)) * 2.0)
    residual = weights @ blur(atoms) - y
    assert model(atoms, weights) == pytest.approx(residual @ residual / 2)
    g = fw.influence(model, fw.Measure(atoms, weights, normalize=False))
    np.testing.assert_allclose(g(points), blur(points) @ residual)
    sol = fw.minimize(model, domain)
    assert sol.converged
    np.testing.assert_allclose(model.spikes(sol.measure)[0], locations, atol=1e-7)
    np.testing.assert_allclose(model.spikes(sol.measure)[1], amplitudes, atol=1e-7)
    ample = fw.minimize(SparseSpikes(blur, y, budget=3.0), domain)
    assert ample.converged and ample.value < 1e-14


@pytest.mark.parametrize("seed", range(4))
def test_merging_does_not_undo_an_exact_fit(seed):
    # Here a rise in J that is lost in the rounding of h still multiplies the gap by thousands.
    y = np.array([1, -0.7, 0.5]) @ blur(np.array([[0.2], [0.5], [0.8]]))
    model = SparseSpikes(blur, y, budget=5.0)
    sol = fw.minimize(model, model.domain(UNIT), key=jax.random.key(seed))
    assert sol.converged
    assert np.diff(sol.history.value).max() < 1e-16


def test_maximum_mean_discrepancy_matches_the_closed_form():
    def kernel(a, b):
        return np.exp(-cdist(a, b, "sqeuclidean") / 0.18)

    model = MaximumMeanDiscrepancy(SAMPLE, bandwidth=0.3)
    mu, atoms, weights, points = draws(model.domain())
    both, signed = np.vstack([atoms, SAMPLE]), np.append(weights, np.full(30, -1 / 30))
    assert model(atoms, weights) == pytest.approx(signed @ kernel(both, both) @ signed)
    h = 2 * (kernel(points, both) - weights @ kernel(atoms, both)) @ signed
    np.testing.assert_allclose(fw.influence(model, mu)(points), h)


def test_two_point_quadrature_for_cubics_is_gauss_legendre():
    nodes, weights = np.polynomial.legendre.leggauss(10)
    model = MaximumMeanDiscrepancy(nodes, lambda x, y: (1 + x @ y) ** 3, sample_weight=weights)
    sol = fw.minimize(model, fw.Box(-1, 1), fw.FullyCorrective(max_atoms=2))
    np.testing.assert_allclose(sol.measure.atoms[:, 0], [-(3**-0.5), 3**-0.5], atol=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fw.minimize(Calibration(powers, [1, 2]), UNIT), "3 entries, but targets has 2"),
        (lambda: fw.minimize(SparseSpikes(blur, [1, 2], 1), UNIT), "observations"),
        (lambda: SparseSpikes(blur, TIMES, -1), "budget must be positive"),
        (lambda: OneHiddenLayer(INPUTS, TIMES), "60 rows, but inputs has 200"),
        (lambda: MaximumMeanDiscrepancy(SAMPLE, bandwidth=0), "bandwidth must be positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
