"""Worst cases and games, against closed forms and published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm

import fwprob as fw
from fwprob.objectives import OptimalDesign

from .problems import cube


def parrilo(atoms, weights, theta):
    x, y = atoms[:, 0], theta[0]
    return -weights @ (5 * x * y - 2 * x**2 - 2 * x * y**2 - y)


GAME = fw.WorstCase(parrilo, cube(1))


def test_parrilos_game():
    sol = fw.minimize(GAME, cube(1))
    assert sol.converged and sol.value == pytest.approx(0.48, abs=1e-8)
    np.testing.assert_allclose(sol.measure.atoms, [[0.2]], atol=1e-4)
    order = np.argsort(sol.adversary.atoms[:, 0])
    np.testing.assert_allclose(sol.adversary.atoms[order, 0], [-1, 1])
    np.testing.assert_allclose(sol.adversary.weights[order], [0.22, 0.78], atol=1e-4)


def test_certify_finds_the_worst_case_and_the_gap():
    found = fw.certify(GAME, fw.Measure([0.0], [1]), cube(1))
    assert found.value == pytest.approx(1) and found.gap == pytest.approx(0.52, abs=1e-7)


def test_a_game_under_a_moment():
    """With a mean of ½, the loss is 2 E x² + y² − 1.5 y, which is worst at y = −1."""
    sol = fw.minimize(GAME, cube(1), constraints=[fw.Moment(lambda x: x, 0.5, 0.5)])
    assert sol.converged and sol.value == pytest.approx(3, abs=1e-7)


def payoff(atoms, weights, theta, table):
    return weights @ table[atoms[:, 0].astype(int), theta[0].astype(int)]


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_a_matrix_game_agrees_with_its_linear_programme(seed):
    table = np.random.default_rng(seed).normal(size=(7, 9))
    game = fw.WorstCase(payoff, fw.Points(np.arange(9)))
    sol = fw.minimize(game, fw.Points(np.arange(7)), args=(table,))
    # With positive payoffs, the value is one over the most mass that keeps each column within 1.
    value = -1 / scipy.optimize.linprog(-np.ones(7), table.T + 10, np.ones(9)).fun - 10
    assert sol.converged and sol.value == pytest.approx(value, abs=1e-8)
    columns = np.asarray(sol.adversary.atoms[:, 0], int)
    assert (table[:, columns] @ sol.adversary.weights).min() == pytest.approx(value, abs=1e-7)


def catches(xp, x, hideout, reach):
    return xp.exp(-(((x - hideout) / reach) ** 2) / 2) * (1 + hideout)


@pytest.mark.parametrize("reach", [0.06, 0.075, 0.09])
def test_the_gap_holds_against_the_adversary_that_is_returned(reach):
    """In a search game, the adversary has cases of every share around each of its hideouts."""
    line = fw.Box(0, 1)
    game = fw.WorstCase(lambda x, w, t, reach: -w @ catches(jnp, x[:, 0], t[0], reach), line)
    sol = fw.minimize(game, line, args=(reach,))
    replies, hideouts, shares = (
        np.linspace(0, 1, 200_001),
        sol.adversary.atoms,
        sol.adversary.weights,
    )
    best = (catches(np, replies[:, None], np.ravel(hideouts), reach) @ np.asarray(shares)).max()
    assert sol.converged and sol.value + best <= sol.gap + sol.tol / 10


def test_the_gradient_of_a_games_value():
    """The centre of [0, 1] is nearest to its farthest point, so the value is a/4."""
    game = fw.WorstCase(lambda x, w, theta, a: a * w @ (x[:, 0] - theta[0]) ** 2, fw.Box(0, 1))
    found = jax.value_and_grad(lambda a: fw.minimize(game, cube(1), args=(a,)).value)(3.0)
    np.testing.assert_allclose(found, [0.75, 0.25], rtol=1e-6)


def test_a_plain_max_that_stalls_points_here():
    def plain(atoms, weights):
        return jnp.maximum(weights @ atoms[:, 0] ** 2, 2 * weights @ (atoms[:, 0] - 1) ** 2)

    sol = fw.minimize(plain, fw.Box(0, 1))
    assert not sol.converged and "fw.WorstCase" in sol.message


@pytest.mark.slow
def test_the_minimax_logistic_design():
    design = OptimalDesign.nonlinear(
        lambda x, theta: jax.nn.sigmoid(theta[1] * (x[0] - theta[0])),
        fw.Box([0, 1], [2.5, 3]),
        family="binomial",
    )
    sol = fw.minimize(design, fw.Box(-1, 4))
    assert sol.converged and sol.value == pytest.approx(4.2253876, abs=5e-7)
    atoms = np.sort(sol.measure.atoms[:, 0])
    np.testing.assert_allclose(atoms, [-0.432, 0.611, 1.889, 2.932], atol=2e-3)


@pytest.mark.slow
def test_the_maximin_log_linear_design():
    design = OptimalDesign.nonlinear(
        lambda x, theta: theta[0] + theta[1] * jnp.log(x[0] + theta[2]),
        fw.Box([0, 1, 1], [0, 1, 15]),
        standardize=True,
    )
    sol = fw.minimize(design, fw.Box(0, 150))
    assert sol.converged and np.exp(-sol.value) == pytest.approx(0.9132, abs=1e-4)
    np.testing.assert_allclose(np.sort(sol.measure.atoms[:, 0]), [0, 3.75, 16.5, 150], rtol=0.02)


def minus_bayes_risk(atoms, weights, y):
    theta = atoms[:, 0]
    densities = norm.pdf(y[:, None] - theta)
    explained = (densities @ (weights * theta)) ** 2 / (densities @ weights)
    return jnp.trapezoid(explained, y) - weights @ theta**2


@pytest.mark.parametrize(("m", "risk"), [(1, 0.4496), (2, 0.644801), (3, 0.750625), (5, 0.857301)])
def test_least_favourable_priors(m, risk):
    sol = fw.minimize(minus_bayes_risk, fw.Box(-m, m), args=(np.linspace(-m - 9, m + 9, 400),))
    assert sol.converged and -sol.value == pytest.approx(risk, abs=6e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fw.WorstCase(parrilo, [0, 1]), "over must be a domain"),
        (lambda: fw.minimize(fw.WorstCase(lambda x, w: w @ x[:, 0], cube(1)), cube(1)), "theta"),
        (lambda: fw.minimize(GAME, cube(1), fw.FrankWolfe()), "Use fw.FullyCorrective"),
        (lambda: fw.minimize(GAME, cube(1), prove=True), "proof"),
        (lambda: fw.influence(GAME, fw.Measure([0.0], [1])), "sol.adversary"),
        (lambda: fw.shard(GAME, jax.sharding.Mesh(jax.devices()[:1], "starts")), "WorstCase"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
