import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

from .problems import LINE, counting_compilations, three_spikes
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
