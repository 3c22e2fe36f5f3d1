import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.random import normal

import fwprob as fw
from fwprob._iterate import implicit
from fwprob.objectives import GaussianMixture, OptimalDesign

from .problems import LINE, counting_compilations, cube, three_spikes
from .test_constraints import exponential, sharp_bound, two_moments

Y = three_spikes(100)


def summary(sol):
    mu = sol.measure
    return jnp.concatenate([sol.value[None], mu.atoms.ravel(), mu.weights, sol.multipliers])


def test_a_mixture_agrees_with_finite_differences():
    def solve(scale):
        return summary(fw.minimize(GaussianMixture(Y, scale), LINE, tol=1e-12))

    expected = (solve(1.2 + 1e-4) - solve(1.2 - 1e-4)) / 2e-4
    with counting_compilations() as compiled:
        np.testing.assert_allclose(jax.jacrev(solve)(1.2), expected, rtol=1e-4, atol=1e-6)
    assert not any("influence" in name or "curvature" in name for name in compiled)


@pytest.mark.slow
def test_a_design_with_atoms_on_a_moving_boundary():
    # The Emax model's interior point is b·D/(2b + D), for an ED50 of b and doses up to D.
    def solve(inputs):
        theta = jnp.array([0, 0.467, inputs[0]])
        model = OptimalDesign.nonlinear(lambda x, t: t[0] + t[1] * x / (t[2] + x), theta)
        return fw.minimize(model, fw.Box(0, inputs[1]), tol=1e-11).measure.atoms[:, 0]

    expected = [[0, 0], [150**2 / 200**2, 2 * 25**2 / 200**2], [0, 1]]
    np.testing.assert_allclose(jax.jacfwd(solve)(jnp.array([25.0, 150.0])), expected, atol=1e-5)


def test_through_the_bounds_of_a_constraint():
    def bound(variance):
        moments = jnp.array([0.4, 0.16 + variance])
        constraints = [fw.Moment(two_moments, moments, moments)]
        return fw.minimize(exponential, fw.Box(0, 1), args=(1.0,), constraints=constraints).value

    expected = (sharp_bound(0.4, 0.04 + 1e-6, 0) - sharp_bound(0.4, 0.04 - 1e-6, 0)) / 2e-6
    assert jax.grad(bound)(0.04) == pytest.approx(expected, rel=1e-5)


def coupled(atoms, weights, a):
    return weights @ (atoms[:, 0] ** 2 - 2 * a * atoms[:, 0])


@pytest.mark.slow
def test_second_derivatives_and_transformations_compose():
    # The atom is at min(a, 1), and the value is −a² up to a = 1 and 1 − 2a beyond.
    def value(a, solver=None):
        return fw.minimize(coupled, fw.Box(0, 1), solver, args=(a,)).value

    assert jax.hessian(value)(0.3) == pytest.approx(-2)
    batched = jax.jit(jax.vmap(jax.grad(lambda a: value(a, fw.FullyCorrective(max_atoms=4)))))
    np.testing.assert_allclose(batched(jnp.array([0.3, 2.0])), [-0.6, -2], rtol=1e-6)
    with pytest.raises(ValueError, match="through args"):
        jax.grad(lambda a: fw.minimize(lambda x, w: coupled(x, w, a), fw.Box(0, 1)).value)(0.3)


@pytest.mark.slow
def test_through_a_sampler():
    objective = fw.Expectation(
        lambda x, w, z, a: coupled(x, w, z), lambda key, a: a + 0.1 * jax.random.normal(key)
    )
    slope = jax.grad(lambda a: fw.minimize(objective, fw.Box(0, 1), args=(a,)).value)(0.3)
    assert slope == pytest.approx(-0.6, abs=0.02)


def cantelli(threshold, variance, gain, solver=None):
    """At a mean of 0, P(X ≥ threshold) is at most variance / (variance + threshold²)."""
    moments = jnp.array([0, variance])
    return -fw.minimize(
        lambda x, w, threshold, gain: -(gain**2) * w @ (x[:, 0] >= threshold),
        fw.Box(-8, 8),
        solver,
        args=(threshold, gain),
        constraints=[fw.Moment(two_moments, moments, moments)],
    ).value


def test_a_jump_that_stays_where_it_is_spoils_no_gradient():
    found = jax.grad(cantelli, (1, 2))(3.0, 1.0, 1.0)
    np.testing.assert_allclose(found, [9 / 100, 2 / 10], rtol=1e-5)


def laplace(atoms, weights, y, scale):
    return -jnp.log(jnp.exp(-jnp.abs((y[:, None] - atoms[:, 0]) / scale)) @ weights / scale).mean()


def test_kinks_that_the_atoms_rest_on_but_that_stay_spoil_no_gradient():
    def value(scale):
        return fw.minimize(laplace, LINE, args=(Y[:12], scale), tol=1e-11).value

    assert jax.grad(value)(0.7) == pytest.approx((value(0.7001) - value(0.6999)) / 2e-4, rel=1e-5)


def hinge(atoms, weights, place, slope):
    x = atoms[:, 0]
    return weights @ (x**2 + slope * jnp.where(x < place, place - x, 0))


def test_a_kink_that_moves_away_from_the_atoms_spoils_no_gradient():
    """The atom is at half the slope, short of the kink."""
    value = jax.grad(lambda place: fw.minimize(hinge, fw.Box(-8, 8), args=(place, 1.0)).value)
    assert value(0.501) == pytest.approx(1)


class Beyond(eqx.Module):
    threshold: jax.Array

    def __call__(self, x):
        return x[0] >= self.threshold


def least_energy_beyond(threshold):
    tail = fw.Moment(Beyond(threshold), lower=0.1)
    return fw.minimize(hinge, fw.Box(-8, 8), args=(0.0, 0.0), constraints=[tail]).value


def worst_tail(threshold):
    game = fw.WorstCase(lambda x, w, t, c: w @ x[:, 0] ** 2 + (t[0] >= c) - t[0] / 2, fw.Box(0, 1))
    return fw.minimize(game, fw.Box(-1, 1), args=(threshold,)).value


def with_a_coin(chance):
    tossed = fw.Expectation(
        lambda x, w, z, _: w @ (x[:, 0] - z) ** 2, lambda key, p: 1.0 * jax.random.bernoulli(key, p)
    )
    return fw.minimize(tossed, fw.Box(0, 1), args=(chance,), max_samples=4096).value


MOVING_BREAKS = {
    "jump": lambda c: cantelli(c, 1.0, 1.0),
    "kink at zero": lambda c: fw.minimize(hinge, fw.Box(-8, 8), args=(c - 0.3, 1.0)).value,
    "kinks at the data": lambda c: fw.minimize(laplace, LINE, args=(c + Y[:12], 0.7)).value,
    "constraint": least_energy_beyond,
    "adversary": worst_tail,
    "sampler": with_a_coin,
}


@pytest.mark.parametrize("name", MOVING_BREAKS)
def test_the_place_of_a_break_is_refused(name):
    with pytest.raises(ValueError, match="moves a jump or a kink"):
        jax.grad(MOVING_BREAKS[name])(0.3)


@pytest.mark.slow
def test_the_place_of_a_break_gives_nan_when_compiled():
    def value(place):
        solver = fw.FullyCorrective(max_atoms=4)
        return fw.minimize(hinge, fw.Box(-8, 8), solver, args=(place, 1.0)).value

    slope = jax.jit(jax.grad(value))
    assert slope(2.0) == pytest.approx(1)
    assert np.isnan(slope(0.3))


@pytest.mark.parametrize(
    ("normals", "expected"),
    [([[1, 0], [0, 0]], [0, 1]), ([[1, 0], [0, 1]], [0, 0]), ([[1, 1], [0, 0]], [np.nan] * 2)],
    ids=["along an axis", "at a corner", "on a slant"],
)
def test_how_an_atom_on_a_kink_moves(normals, expected):
    def cost(atoms, weights, a, normals):
        pull = (atoms - jnp.array([0.1, a])) ** 2
        return weights @ (pull + 2 * jnp.abs(atoms @ normals.T)).sum(axis=1)

    def place(a):
        return fw.minimize(cost, cube(2), args=(a, np.array(normals, float))).measure.mean()

    np.testing.assert_allclose(jax.jacfwd(place)(0.5), expected, atol=1e-6)


def test_constraints_that_cannot_be_met_have_no_gradient():
    with pytest.raises(ValueError, match="no optimum to differentiate"):
        jax.grad(cantelli, 1)(3.0, 100.0, 1.0)


@pytest.mark.slow
def test_a_sampled_kink_leaves_the_value_its_gradient_and_the_atoms_none():
    """The least mean of |x − a z| is a √(2/π). No one draw shows how the median moves."""
    median = fw.Expectation(lambda x, w, z, a: w @ abs(x[:, 0] - a * z - a), lambda k, a: normal(k))

    def found(a):
        sol = fw.minimize(median, fw.Box(-5, 5), args=(a,), max_samples=20_000)
        return sol.value, sol.measure.mean()[0]

    # In closed form at the atom that was found, which is off the median by its sampling error.
    off = float(found(1.0)[1]) - 1
    slope = 2 * scipy.stats.norm.pdf(off) - (2 * scipy.stats.norm.cdf(off) - 1)
    assert abs(off) < 0.05
    assert jax.grad(lambda a: found(a)[0])(1.0) == pytest.approx(slope, abs=0.01)
    assert np.isnan(jax.grad(lambda a: found(a)[1])(1.0))


def test_a_second_derivative_that_needs_too_many_unknowns_is_refused(monkeypatch):
    monkeypatch.setattr(implicit, "_MOST_UNKNOWNS", 1)
    slope = jax.grad(lambda a: fw.minimize(coupled, fw.Box(0, 1), args=(a,)).value)
    assert slope(0.3) == pytest.approx(-0.6)
    with pytest.raises(ValueError, match="only once"):
        jax.grad(slope)(0.3)
