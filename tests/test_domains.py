import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw

A = np.array([[-1.0, 0], [0, -1], [1, 2], [3, 1], [1, 1]])
B = np.array([0.0, 0, 4, 6, 2.8])  # The last three faces meet in one vertex.


class Diamond:
    """A user's own domain: the unit ball of the 1-norm."""

    turn = np.array([[1.0, 1.0], [1.0, -1.0]])

    def project(self, x):
        return self.turn @ jnp.clip(self.turn @ x, -1, 1) / 2

    def sample(self, key, n):
        return jax.random.uniform(key, (n, 2), minval=-1) @ self.turn / 2


# Each domain, with how far a point lies outside it.
DOMAINS = {
    "box": (fw.Box([0, -1], [5000, 1]), lambda x: max(-x[0], x[0] - 5000, abs(x[1]) - 1)),
    "ball": (fw.Ball([1, 2], 3), lambda x: np.linalg.norm(x - [1, 2]) - 3),
    "sphere": (fw.Sphere(3), lambda x: abs(np.linalg.norm(x) - 1)),
    "simplex": (fw.Simplex(3), lambda x: max(abs(x.sum() - 1), -x.min())),
    "polytope": (fw.Polytope(A, B), lambda x: (A @ x - B).max()),
    "points": (
        fw.Points([[0, 0], [1, 5], [2, 2]]),
        lambda x: tuple(x) not in [(0, 0), (1, 5), (2, 2)],
    ),
    "product": (
        fw.Product(fw.Box(0, 1), fw.Points([-1, 0, 1]), fw.Sphere(2)),
        lambda x: max(-x[0], x[0] - 1, x[1] not in (-1, 0, 1), abs(np.hypot(*x[2:]) - 1)),
    ),
    "own": (fw.Product(Diamond()), lambda x: np.abs(x).sum() - 1),
}
project = jax.jit(lambda name, x: DOMAINS[name][0].project(x), static_argnums=0)
sample = jax.jit(lambda name, key: DOMAINS[name][0].sample(key, 300), static_argnums=0)


@pytest.mark.parametrize("name", DOMAINS)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.1, 3.0, 1e3]))
def test_projection_is_inside_idempotent_and_nearer_than_any_sample(name, seed, size):
    domain, outside = DOMAINS[name]
    x = size * np.random.default_rng(seed).standard_normal(domain.dim)
    nearest, others = np.asarray(project(name, x)), np.asarray(sample(name, jax.random.key(seed)))
    assert max(map(outside, [nearest, *others])) < 1e-12
    np.testing.assert_allclose(project(name, nearest), nearest, atol=1e-12)
    assert np.linalg.norm(x - nearest) <= np.linalg.norm(x - others, axis=1).min() + 1e-9


@pytest.mark.parametrize("name", DOMAINS)
def test_the_solvers_projection_and_its_derivative_agree_with_differences(name):
    domain = DOMAINS[name][0].frozen()
    points, directions = np.random.default_rng(0).normal(size=(2, 40, domain.dim)) * domain.unit
    np.testing.assert_allclose(domain.nearest(points[:1])[0], project(name, points[0]), atol=1e-9)
    change = domain.retract(points + 1e-6 * directions) - domain.retract(points - 1e-6 * directions)
    np.testing.assert_allclose(domain.tangent(points, directions), change / 2e-6, 1e-5, 1e-7)


@given(seed=st.integers(0, 10**6))
def test_polytope_projection_satisfies_the_optimality_conditions(seed):
    x = 4 * np.random.default_rng(seed).standard_normal(2)
    nearest = np.asarray(project("polytope", x))
    normals = A * (A @ nearest > B - 1e-9)[:, None]
    assert scipy.optimize.nnls(normals.T, x - nearest)[1] < 1e-9


@pytest.mark.parametrize("name", DOMAINS)
def test_the_objective_sees_only_points_inside_and_positive_weights(name):
    domain, outside = DOMAINS[name]
    target, seen = np.array([9.0, 7.0, -3.0, 4.0])[: domain.dim], []

    def objective(atoms, weights):
        jax.debug.callback(
            lambda *arrays: seen.append(tuple(map(np.array, arrays))), atoms, weights
        )
        return weights @ jnp.sum((atoms - target) ** 2, axis=1)

    sol = fw.minimize(objective, domain, tol=1e-8)
    assert sol.converged
    np.testing.assert_allclose(sol.measure.atoms, [domain.project(target)], atol=1e-4)
    assert max(map(outside, np.unique(np.vstack([atoms for atoms, _ in seen]), axis=0))) < 1e-12
    assert min(weights.min() for _, weights in seen) > 0


@pytest.mark.slow
def test_a_polytope_in_unequal_units_has_the_true_minimum():
    domain = fw.Polytope([[-1, 0], [0, -1], [1 / 5000, 1]], [0, 0, 1])
    sol = fw.minimize(lambda x, w: -w @ (x[:, 0] * x[:, 1] ** 2), domain)
    np.testing.assert_allclose(sol.measure.atoms, [[5000 / 3, 2 / 3]], rtol=1e-5)


def test_the_search_on_points_is_exhaustive():
    points = np.random.default_rng(0).random((20_000, 3))
    needle = points[12_345]
    sol = fw.minimize(lambda x, w: -w @ jnp.all(x == needle, axis=1), fw.Points(points))
    assert sol.converged and sol.value == -1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fw.Box(1, 0), r"upper must be at least lower.*Swap"),
        (lambda: fw.Ball(0, np.inf), "radius must be finite.*bounded"),
        (lambda: fw.Box([0, 0], [1, 1, 1]), "lower has 2 entries and upper has 3"),
        (lambda: fw.Ball([0], -1), "radius must be positive"),
        (lambda: fw.Sphere(0), "dim must be a whole number"),
        (lambda: fw.Simplex(2.5), "dim must be a whole number"),
        (lambda: fw.Points([]), "points is empty"),
        (lambda: fw.Polytope([[1, 0], [-1, 0]], [1, 1]), "coordinate 1 unbounded"),
        (lambda: fw.Polytope([[1], [-1]], [0, -1]), "empty"),
        (lambda: fw.Polytope([[1], [-1]], [1]), "one b per row"),
        (lambda: fw.Product(), "at least one domain"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
