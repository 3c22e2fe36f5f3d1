"""Regions and unions, against closed forms and a published design."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from fwprob.objectives import OptimalDesign

from .problems import cube, quadratic

SPIKE_AND_SLAB = fw.Union(fw.Points([0]), fw.Box(1, 5))


def outside_a_disc(radius=0.5):
    return fw.Region(cube(2), lambda x: radius**2 - x @ x)


def squared_distance(atoms, weights, target):
    return weights @ ((atoms - target) ** 2).sum(axis=1)


@pytest.mark.slow
def test_the_quadratic_design_outside_a_disc():
    sol = fw.minimize(OptimalDesign(quadratic), outside_a_disc())
    assert sol.converged and sol.value == pytest.approx(4.5807277, abs=1e-7)
    assert np.linalg.norm(sol.measure.atoms, axis=1).min() == pytest.approx(0.5, abs=1e-12)


def test_the_objective_is_never_called_outside():
    seen = []

    def watched(atoms, weights):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), jax.lax.stop_gradient(atoms))
        return squared_distance(atoms, weights, jnp.array([0.1, 0.2]))

    sol = fw.minimize(watched, outside_a_disc())
    assert sol.converged and sol.value == pytest.approx((0.5 - 0.05**0.5) ** 2, abs=1e-12)
    points = np.concatenate([x.reshape(-1, 2) for x in seen])
    assert len(points) > 1000 and (points**2).sum(axis=1).min() > 0.25 - 1e-16


@given(angle=st.floats(0, 7), length=st.floats(0.01, 0.99), radius=st.floats(0.1, 0.9))
def test_a_point_in_a_hole_is_projected_along_its_ray(angle, length, radius):
    edge = radius * np.array([np.cos(angle), np.sin(angle)])
    region = outside_a_disc(jnp.asarray(radius))
    np.testing.assert_allclose(region.project(length * edge), edge, atol=1e-8)


def test_a_region_in_pieces():
    islands = fw.Region(fw.Box(0, 20), lambda x: jnp.sin(x) + 0.5)
    sol = fw.minimize(squared_distance, islands, args=(14.0,))
    assert sol.converged and sol.measure.atoms[0, 0] == pytest.approx(23 * np.pi / 6, abs=1e-9)


@pytest.mark.slow
def test_a_corner_of_two_curved_faces_of_a_tiny_region():
    centres = 0.3 + 1e-3 * np.array([[0.5, 0], [-0.5, 0]])
    lens = fw.Region(cube(2), lambda x: ((x - centres) ** 2).sum(axis=1) - 1e-6)
    sol = fw.minimize(squared_distance, lens, args=(np.array([0.3, 1.0]),))
    assert sol.converged and sol.value == pytest.approx((0.7 - 1e-3 * 0.75**0.5) ** 2, abs=1e-10)


def test_a_region_of_points():
    few = fw.Region(fw.Points(np.arange(10)), lambda x: x - 4.5)
    assert fw.minimize(squared_distance, few, args=(9.0,)).value == pytest.approx(25)


def test_a_hole_cut_by_an_indicator():
    def walled(atoms, weights):
        inside = (atoms**2).sum(axis=1) < 0.25
        return squared_distance(atoms, weights, jnp.array([0.1, 0.2])) + weights @ inside

    sol = fw.minimize(walled, cube(2))
    assert sol.converged and sol.value - (0.5 - 0.05**0.5) ** 2 < sol.tol


@pytest.mark.parametrize(("target", "nearest"), [(0.4, 0), (0.6, 1), (2.5, 2.5), (7.0, 5)])
def test_a_union_offers_each_member(target, nearest):
    sol = fw.minimize(squared_distance, SPIKE_AND_SLAB, args=(target,), prove=True)
    assert sol.converged and sol.measure.atoms[:, 0] == pytest.approx([nearest], abs=1e-6)


def test_a_moment_that_no_point_of_a_union_has():
    mean = [fw.Moment(lambda x: x, 0.25, 0.25)]
    sol = fw.minimize(squared_distance, SPIKE_AND_SLAB, args=(0.0,), constraints=mean)
    assert sol.converged and sol.value == pytest.approx(0.25, abs=1e-12)


def test_the_mean_over_a_union_weighs_its_members_by_length():
    pieces, mu = fw.Union(fw.Box(0, 1), fw.Box(2, 4)), fw.Measure([1.0], [1])
    mean_square = OptimalDesign(lambda x: x, "I", region=pieces)(mu.atoms, mu.weights)
    assert mean_square == pytest.approx((1 + 4**3 - 2**3) / 9, rel=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fw.Region(fw.Points([1, 2]), lambda x: x), "region is empty"),
        (lambda: outside_a_disc(1.5), "region is empty"),
        (lambda: fw.Region(cube(2), lambda x: x[0] > 0), "true or false"),
        (lambda: fw.Region(cube(2), lambda x: jnp.sign(x[0])), "no slope"),
        (lambda: fw.Region(cube(2), lambda x: x[2]), "g failed"),
        (lambda: fw.Region(cube(2), np.sin), "jax.numpy"),
        (lambda: fw.Union(), "at least one domain"),
        (lambda: fw.Union(cube(1), cube(2)), r"\[1, 2\] coordinates"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
