"""Circles and tori, with the mass on the seam or across it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from fwprob._domains import quadrature
from fwprob._domains.descent import Starts, descend
from fwprob._domains.stretched import Stretched
from fwprob._numerics.sequences import FIXED_SEED
from fwprob._numerics.settings import solver_settings
from fwprob.objectives import OptimalDesign

TURN = 2 * np.pi
CIRCLE = fw.Periodic(0, TURN)
CYLINDER = fw.Product(fw.Box(-1, 1), CIRCLE)
HALF = np.random.default_rng(0).vonmises(np.repeat([0, 2.0], [30, 15]), 30)
ANGLES = np.append(HALF, -HALF)  # By symmetry, one atom is at exactly zero.


def likelihoods(atoms, xp=jnp):
    return xp.exp(6 * (xp.cos(ANGLES[:, None] - atoms[:, 0]) - 1))


def von_mises_mixture(atoms, weights):
    return -jnp.log(likelihoods(atoms) @ weights).mean()


def gap_on_a_grid(measure):
    fitted = likelihoods(np.asarray(measure.atoms), np) @ np.asarray(measure.weights)
    grid = np.linspace(0, TURN, 20_001)[:, None]
    return (likelihoods(grid, np) / fitted[:, None]).mean(axis=0).max() - 1


def harmonics(x):
    return jnp.concatenate([jnp.ones(1), jnp.cos(x), jnp.sin(x), jnp.cos(2 * x), jnp.sin(2 * x)])


def around(angles):
    return np.angle(np.exp(1j * np.asarray(angles)))


def test_projection_wraps_and_leaves_points_inside_alone():
    torus = fw.Periodic([0.1, -3], [0.7, 5])
    inside = np.asarray(torus.sample(jax.random.key(0), 50))
    np.testing.assert_array_equal(torus.project(inside), inside)
    np.testing.assert_allclose(torus.project(inside + [1.8, -16]), inside, atol=1e-14)
    for project in (CIRCLE.project, jax.jit(lambda x: CIRCLE.project(x))):
        np.testing.assert_array_equal(project(np.array([[TURN], [-1e-20], [0]])), 0)


def test_rounding_to_float32_does_not_reach_the_upper_bound(float32):
    assert 0 <= fw.Periodic(0, 24).project(-1e-7)[0] < 24


def test_bad_input():
    with pytest.raises(ValueError, match=r"upper must exceed lower, but upper\[1\] is 0"):
        fw.Periodic(0, [1, 0])
    with pytest.raises(ValueError, match=r"use Region\(Periodic"):
        fw.Union(CYLINDER, fw.Box([0, 0], 1))


@pytest.mark.parametrize("length", [2.0, 10.0])
def test_distances_cross_the_seam_on_periodic_axes_only(length):
    cylinder = CYLINDER.frozen()
    domain = cylinder if length == 2 else Stretched(cylinder, np.array([length, TURN]))
    origin, points = np.array([-1, 1e-3]), np.array([[1, 1e-3], [-1, TURN - 1e-3]])
    np.testing.assert_allclose(domain.displacement(origin, points), [[2, 0], [0, -2e-3]])
    distances = np.linalg.norm(domain.embedded(points, origin), axis=1)
    np.testing.assert_allclose(distances, [2 / length, 2e-3 / TURN], rtol=1e-6)
    np.testing.assert_allclose(domain.seam(points), [[[1, x], [-1, x]] for x in (0, TURN)])


def test_a_descent_down_a_straight_slope_crosses_the_seam():
    class Distance:
        def with_slope(self, points):
            return abs(around(points[:, 0] - 0.1)), np.sign(around(points - 0.1))

        def for_one_kernel(self):
            return None

    starts = Starts(np.linspace(3.3, 6.2, 30)[:, None], np.full(30, 1e-3), np.ones(30, bool))
    with solver_settings():
        found, _ = descend(Distance(), CIRCLE.frozen(), starts, FIXED_SEED, (1e-9, 0), True, 200)
    np.testing.assert_allclose(found.points, 0.1, atol=1e-6)


def test_quadrature_is_exact_for_harmonics():
    nodes, weights = quadrature(fw.Periodic(1, np.full(4, 1 + TURN)))
    mean = np.average((np.cos(2 * nodes[:, 0]) * np.sin(nodes[:, 3])) ** 2, weights=weights)
    assert mean == pytest.approx(1 / 4, rel=1e-12)


def test_a_mixture_does_not_depend_on_where_the_seam_is():
    on, off = (fw.minimize(von_mises_mixture, fw.Periodic(a, a + TURN), tol=1e-8) for a in (0, -3))
    assert on.converged and gap_on_a_grid(on.measure) < 2e-8
    assert on.value == pytest.approx(off.value, abs=1e-8)
    assert len(on.measure.atoms) == len(off.measure.atoms)
    assert abs(around(on.measure.atoms)).min() < 1e-4


def test_a_trigonometric_design_has_the_information_of_the_uniform_law():
    sol = fw.minimize(OptimalDesign(harmonics, "D"), CIRCLE, tol=1e-8)
    rows = np.asarray(jax.vmap(harmonics)(sol.measure.atoms))
    assert sol.converged
    assert np.linalg.det(rows.T * sol.measure.weights @ rows) == pytest.approx(1 / 16, rel=1e-6)


def test_an_atom_where_the_seams_of_a_torus_cross():
    def objective(x, w):
        return -w @ (jnp.cos(x).sum(axis=1) + jnp.cos(x[:, 0] - x[:, 1]))

    sol = fw.minimize(objective, fw.Periodic(0, [TURN, TURN]), tol=1e-9)
    assert sol.converged
    np.testing.assert_allclose(around(sol.measure.atoms), [[0, 0]], atol=1e-4)


def test_a_cylinder_keeps_its_ends():
    sol = fw.minimize(lambda x, w: -w @ (x[:, 0] + jnp.cos(x[:, 1])), CYLINDER, tol=1e-9)
    assert sol.converged
    np.testing.assert_allclose(around(sol.measure.atoms), [[1, 0]], atol=1e-4)


def test_a_density_and_a_proof():
    def objective(x, w):
        return -w @ jnp.cos(x[:, 0])

    sol = fw.minimize(objective, CIRCLE, density=fw.Density(entropy=1))
    x = np.array([-1, 0, 2, TURN])
    np.testing.assert_allclose(sol.density(x), np.exp(np.cos(x)) / np.i0(1), rtol=1e-4)
    proved = fw.minimize(objective, CIRCLE, prove=True)
    assert proved.converged and proved.value == pytest.approx(-1)


@pytest.mark.slow
def test_an_arc_is_reached_the_short_way_round():
    arc = fw.Region(CIRCLE, lambda x: jnp.cos(0.5) - jnp.cos(x[0] - 0.7))
    found = arc.project(np.array([[6.0], [2.0], [1 + TURN]]))
    np.testing.assert_allclose(found[:, 0], [0.2, 1.2, 1], atol=1e-7)
    sol = fw.minimize(lambda x, w: -w @ jnp.cos(x[:, 0] - 6), arc)
    np.testing.assert_allclose(sol.measure.atoms, [[0.2]], atol=1e-6)


@pytest.mark.slow
def test_a_mixture_under_jit():
    solver = fw.FullyCorrective(max_atoms=12)
    sol = jax.jit(lambda: fw.minimize(von_mises_mixture, CIRCLE, solver, tol=1e-8))()
    assert sol.converged and gap_on_a_grid(sol.measure) < 2e-8


def test_an_objective_need_only_agree_with_itself_at_the_seam():
    assert fw.minimize(lambda x, w: w @ jnp.minimum(x, TURN - x)[:, 0], CIRCLE).value < 1e-7
    in_arc = fw.minimize(lambda x, w: -w @ ((x < 0.1) | (x > 6))[:, 0], CIRCLE)
    assert in_arc.converged and in_arc.value == pytest.approx(-1)
    with pytest.raises(fw.ObjectiveError, match="objective jumps where the domain wraps around"):
        fw.minimize(lambda x, w: w @ jnp.cos(x[:, 0]), fw.Periodic(0, 360))
    with pytest.raises(fw.ObjectiveError, match="g jumps where the domain wraps around"):
        fw.minimize(lambda x, w: w @ jnp.cos(x[:, 0]), CIRCLE, constraints=[fw.Moment(abs, 1)])
