"""Atoms move where derivatives mislead: at a kink between atoms, and under a user's projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import fwprob as fw

pytestmark = pytest.mark.filterwarnings("error")
UNIT = fw.Box(0, 1)


def cramer_distance(atoms, weights):
    """∫ (F(t) − t)² dt. On k atoms it is least at the midpoints of k equal cells: 1 / 12k²."""
    x = atoms[:, 0]
    return 1 / 3 - weights @ (2 * x - x**2) + weights @ jnp.minimum(atoms, atoms.T) @ weights


@pytest.mark.parametrize("count", [3, 4, 5, 9])
def test_atoms_slide_at_a_kink_between_them(count):
    sol = fw.minimize(cramer_distance, UNIT, fw.FullyCorrective(max_atoms=count))
    assert sol.value == pytest.approx(1 / (12 * count**2), abs=1e-9)


def test_they_slide_under_a_constraint_too():
    centred = [fw.Moment(lambda x: x, 0.5, 0.5)]
    sol = fw.minimize(cramer_distance, UNIT, fw.FullyCorrective(max_atoms=5), constraints=centred)
    assert sol.value == pytest.approx(1 / 300, abs=1e-8)


@pytest.mark.parametrize("rounding", [0.0, 1e-30, 1e-12])
def test_they_slide_however_the_distance_between_them_is_guarded(rounding):
    sample = np.random.default_rng(3).normal(size=(80, 2))

    def energy(atoms, weights, rounding, xp=jnp):
        def distances(others, least):
            return xp.sqrt(((atoms[:, None] - others) ** 2).sum(axis=2) + least)

        to_sample = distances(sample, 0.01).mean(axis=1)
        return 2 * weights @ to_sample - weights @ distances(atoms, rounding) @ weights

    def of_vector(z):
        return energy(z[:8].reshape(4, 2), z[8:] ** 2 / (z[8:] @ z[8:]), rounding, np)

    solver = fw.FullyCorrective(max_atoms=4)
    sol = fw.minimize(energy, fw.Box([-3, -3], 3), solver, args=(np.array(rounding),))
    found = np.append(sol.measure.atoms, np.sqrt(sol.measure.weights))
    assert sol.value <= scipy.optimize.minimize(of_vector, found).fun + 1e-6


class Disc:
    """The unit disc, projected on in ways whose derivative is wrong, NaN or missing."""

    def __init__(self, way):
        self.project = getattr(self, way)

    def by_bisection(self, x):
        def halved(_, ends):
            middle = ends.mean()
            return ends.at[1 * (middle**2 * (x @ x) > 1)].set(middle)

        return x * jax.lax.fori_loop(0, 60, halved, jnp.array([0.0, 1.0]))[0]

    def by_eigenvalues(self, x):
        # The derivative of the eigenvectors is NaN, since the two eigenvalues are equal.
        values, vectors = jnp.linalg.eigh((x @ x) * jnp.eye(2))
        return vectors @ (vectors.T @ x / jnp.sqrt(jnp.maximum(values, 1)))

    def in_numpy(self, x):
        def nearest(x):
            return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1)

        return jax.pure_callback(nearest, x, x, vmap_method="expand_dims")

    def sample(self, key, n):
        return jax.vmap(self.project)(jax.random.normal(key, (n, 2)))


@pytest.mark.parametrize("way", ["by_bisection", "by_eigenvalues", "in_numpy"])
def test_atoms_slide_whatever_the_derivative_of_a_projection(way):
    model = fw.objectives.GaussianMixture(np.random.default_rng(0).normal(size=(50, 2)), 0.5)
    exact, sol = (fw.minimize(model, disc) for disc in (fw.Ball([0, 0], 1), Disc(way)))
    assert sol.converged and sol.value == pytest.approx(exact.value, abs=1e-7)
    assert len(sol.measure.weights) == len(exact.measure.weights)
    assert len(sol.history.value) <= len(exact.history.value) + 2
