"""Means over a domain, against closed forms for its uniform law."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from fwprob._domains import quadrature
from fwprob.objectives import OptimalDesign

from .problems import cube, quadratic

TRIANGLE = fw.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])


def corner(dim):
    return fw.Polytope(np.vstack([-np.eye(dim), np.ones(dim)]), np.eye(dim + 1)[-1])


def dirichlet(parts):
    """The means of x₀² and x₀²x₁² for equal shares of this many parts."""
    return 2 / (parts * (parts + 1)), 4 / np.prod(parts + np.arange(4))


# Each with the means of x₀² and x₀²x₁², and the relative error allowed.
DOMAINS = {
    "box": (fw.Box([0, -1], [3, 1]), (3, 1), 1e-12),
    "ball": (fw.Ball([0, 0, 0], 2), (4 / 5, 16 / 35), 1e-12),
    "sphere": (fw.Sphere(3), (1 / 3, 1 / 15), 1e-12),
    "simplex": (fw.Simplex(4), dirichlet(4), 1e-12),
    "triangle": (TRIANGLE, dirichlet(3), 1e-12),
    "octahedron": (
        fw.Polytope(list(itertools.product([-1, 1], repeat=3)), np.ones(8)),
        dirichlet(4),
        1e-12,
    ),
    "flat polytope": (
        fw.Polytope(np.vstack([-np.eye(3), np.ones(3), -np.ones(3)]), [0, 0, 0, 1, -1]),
        dirichlet(3),
        1e-9,
    ),
    "product": (fw.Product(fw.Points([0, 2]), fw.Box(0, 1), TRIANGLE), (2, 2 / 3), 1e-12),
    "ball at a low order": (fw.Ball(np.zeros(6), 1), (1 / 8, 1 / 80), 1e-12),
    "sphere at a low order": (fw.Sphere(7), (1 / 7, 1 / 63), 1e-12),
    "simplex at a low order": (fw.Simplex(7), dirichlet(7), 1e-12),
    "large box": (cube(12), (1 / 3, 1 / 9), 5e-3),
    "large ball": (fw.Ball(np.zeros(9), 1), (1 / 11, 1 / 143), 5e-3),
    "large polytope": (corner(9), dirichlet(10), 3e-2),
    "large product": (fw.Product(fw.Simplex(5), cube(5)), dirichlet(5), 1e-2),
}


@pytest.mark.parametrize("name", DOMAINS)
def test_moments_of_the_uniform_law(name):
    domain, expected, error = DOMAINS[name]
    nodes, weights = map(np.asarray, quadrature(domain))
    x, y = nodes.T[:2]
    assert np.average([x**2, (x * y) ** 2], 1, weights) == pytest.approx(expected, rel=error)


def test_a_rule_follows_traced_bounds():
    def mean_square(upper):
        nodes, weights = quadrature(fw.Product(fw.Box(0, upper), fw.Points([0, 1]), TRIANGLE))
        return jnp.average(nodes[:, 0] ** 2, weights=weights)

    assert jax.jit(jax.value_and_grad(mean_square))(3.0) == pytest.approx((3, 2))


def test_the_i_criterion_on_a_triangle():
    # On the {3, 2} lattice the model interpolates, and these are the means of its basis's squares.
    lattice = jnp.array([[0, 0], [1, 0], [0, 1], [0.5, 0], [0, 0.5], [0.5, 0.5]])
    value = OptimalDesign(quadratic, "I", region=TRIANGLE)(lattice, jnp.full(6, 1 / 6))
    assert value == pytest.approx(6 * (3 / 30 + 3 * 8 / 45), rel=1e-12)
