"""Objectives with kinks in the atoms' coordinates, whose minima lie where several ridges meet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from benchmarks.trust import judge


@pytest.mark.parametrize("seed", range(3))
def test_absolute_residuals_reach_the_optimum_of_their_linear_programme(seed):
    assert judge("unhinted-ridges-4d", seed).outcome == "converged"


def valley(atoms, weights, steepness):
    across, along = atoms @ jnp.array([0.6, 0.8]) - 0.3, atoms @ jnp.array([0.8, -0.6]) - 1
    return weights @ (steepness * jnp.abs(across) + jnp.abs(along))


@pytest.mark.parametrize("steepness", [10.0, 1e2, 1e4])
def test_a_steep_ridge_in_the_plane_is_followed_to_its_end(steepness):
    sol = fw.minimize(valley, fw.Box([-3, -3], 3), args=(np.array(steepness),), max_steps=12)
    assert sol.converged and sol.value < 1e-9


def test_sliding_does_not_undo_what_a_new_atom_on_a_kink_gains():
    # From here, a damped slide of the optimum leads back to the very same point.
    start = fw.Measure([[0.97996352, -0.36004764]], [1.0])
    solver = fw.FullyCorrective(oracle=lambda h, domain, key: jnp.array([[0.98, -0.36]]))
    sol = fw.minimize(valley, fw.Box([-3, -3], 3), solver, args=(np.array(100.0),), init=start)
    assert sol.converged and sol.value < 1e-9


def test_a_ridge_on_a_sphere():
    centre = np.array([0.0, 0.3, 2.0, -1.5])
    sol = fw.minimize(lambda x, w: w @ jnp.abs(x - centre).sum(axis=1), fw.Sphere(4))
    # The second coordinate rests on its kink, and the other three share what is left of the radius.
    least = np.abs(centre).sum() - 0.3 - np.sqrt(2 * (1 - 0.3**2))
    assert sol.converged and sol.value == pytest.approx(least, abs=1e-9)


def test_a_kink_does_not_stretch_the_axes_that_the_search_uses():
    rng = np.random.default_rng(4)
    rows, targets = rng.normal(size=(8, 4)), rng.normal(size=8)

    def penalised(atoms, weights):
        misfit = ((atoms @ rows.T - targets) ** 2).sum(axis=1)
        return weights @ (jnp.abs(atoms[:, 0] - 0.3) + misfit / 100)

    # The penalty is steep enough to hold the first coordinate on its kink.
    others, (least,), *_ = np.linalg.lstsq(rows[:, 1:], targets - 0.3 * rows[:, 0])
    start = fw.Measure([[0.3 - 1e-11, *others]], [1.0])
    state = fw.FullyCorrective().init(
        fw.Problem(penalised, fw.Box(np.full(4, -3), 3), tol=1e-8), start
    )
    assert state.status == fw.Status.CONVERGED and state.search.minima == 1
    assert state.value == pytest.approx(least / 100, abs=1e-10)


@pytest.mark.slow
def test_a_ridge_is_followed_under_a_trace():
    @jax.jit
    def solve(steepness):
        solver = fw.FullyCorrective(max_atoms=4)
        return fw.minimize(valley, fw.Box([-3, -3], 3), solver, args=(steepness,))

    sol = solve(1e4)
    assert sol.converged and sol.value < 1e-9
