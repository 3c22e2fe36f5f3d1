import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from benchmarks.trust import shaped
from fwprob._domains.warping import warped

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def eigenvalues(points, dim):
    return np.linalg.eigvalsh(np.asarray(points, float).reshape(-1, dim, dim))


def test_projection_is_that_of_a_semidefinite_programme():
    x, nearest = (
        2 * np.random.default_rng(1).normal(size=(3, 3)),
        cp.Variable((3, 3), symmetric=True),
    )
    bounds = [nearest >> 0.5 * np.eye(3), nearest << 2 * np.eye(3)]
    cp.Problem(cp.Minimize(cp.sum_squares(nearest - x)), bounds).solve(cp.CLARABEL)
    domain = fw.Covariances(3, 0.5, 2)
    assert domain.dim == 9 and domain.point_shape == (3, 3)
    np.testing.assert_allclose(domain.project(x.ravel()), nearest.value.ravel(), atol=1e-4)


@pytest.mark.parametrize("x64", [True, False])
@given(seed=st.integers(0, 10**6), power=st.integers(-6, 6), span=st.sampled_from([1, 6, 30]))
def test_every_point_is_symmetric_and_has_a_cholesky_factor(x64, seed, power, span):
    upper, dtype = 10.0**power, np.float64 if x64 else np.float32
    with fw._inputs.working_precision.working_precision(dtype):
        domain = fw.Covariances(3, upper / 10.0**span, upper)
        x = upper * np.random.default_rng(seed).normal(size=(50, 9))
        points = np.vstack([domain.project(x), domain.sample(jax.random.key(seed), 50)])
    matrices = points.astype(dtype).reshape(-1, 3, 3)
    assert (matrices == matrices.mT).all() and eigenvalues(points, 3).max() <= upper * (1 + 1e-6)
    assert np.isfinite(jnp.linalg.cholesky(matrices)).all()


@pytest.mark.parametrize(
    "spectrum", [(1, 1, 1), (0.1, 0.1, 0.1), (3, 3, 3), (0.1, 0.1, 1), (1, 1, 3), (0.1, 1, 3)]
)
def test_derivatives_at_repeated_eigenvalues_agree_with_differences(spectrum):
    x, way = (TURN * spectrum @ TURN.T).ravel(), np.random.default_rng(0).normal(size=9)
    domain, step = fw.Covariances(3, 0.5, 2), 1e-6

    def moved(t):
        return np.asarray(fw.Covariances(3, 0.5 + t[1], 2 + t[2]).project(x + t[0] * way))

    slopes = [(moved(t) - moved(-t)) / (2 * step) for t in step * np.eye(3)]
    np.testing.assert_allclose(domain.frozen().tangent(x[None], way[None])[0], slopes[0], atol=1e-7)
    by_x, *by_bounds = _jacobians(x, 0.5, 2.0)
    np.testing.assert_allclose([by_x @ way, *by_bounds], slopes, atol=1e-7)


_jacobians = jax.jit(jax.jacrev(lambda x, *ends: fw.Covariances(3, *ends).project(x), (0, 1, 2)))


@pytest.mark.parametrize("spectrum", [(0.5, 0.5, 0.5), (2, 2, 2), (0.5, 0.5, 2)])
def test_a_matrix_on_the_bounds_is_free_to_move_inward(spectrum):
    swap = np.eye(9).reshape(3, 3, 9).transpose(1, 0, 2).reshape(9, 9)
    found = _jacobians((TURN * spectrum @ TURN.T).ravel(), 0.5, 2.0)[0]
    np.testing.assert_allclose(found, (np.eye(9) + swap) / 2, atol=1e-12)


def test_samples_cover_scales_shapes_and_directions():
    matrices = np.reshape(fw.Covariances(2, 1e-3, 1e3).sample(jax.random.key(0), 4000), (-1, 2, 2))
    values, axes = np.linalg.eigh(matrices)
    decades = np.histogram2d(*np.log10(values).T, bins=np.arange(-3, 4))[0]
    angles = np.histogram(np.arctan(axes[:, 1, 0] / axes[:, 0, 0]), 8)[0]
    assert decades[np.triu_indices(6)].min() > 50 and angles.min() > 420


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1, 2), "dim must be a whole number"),
        ((2, -1, 2), "No variance is negative"),
        ((2, 2, 1), "Swap the bounds"),
        ((2, 1, np.inf), "finite bounds"),
        ((2, [1, 1], 2), "one number, which bounds every eigenvalue"),
    ],
)
def test_bad_bounds_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fw.Covariances(*arguments)


@pytest.mark.parametrize("dim", [2, 3])
def test_there_is_no_uniform_law(dim):
    for rule in fw._domains.quadrature, lambda domain: domain.frozen().atlas():
        with pytest.raises(ValueError, match="no uniform law"):
            rule(fw.Covariances(dim, 1, 2))


def _normal_loss(atoms, weights, scatter):
    matrices = atoms.reshape(-1, 2, 2)
    roots = jnp.linalg.cholesky(matrices)  # NaN unless positive definite.
    logs = 2 * jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return weights @ (logs + (jnp.linalg.inv(matrices) * scatter).sum(axis=(1, 2)))


@pytest.mark.parametrize(
    ("spectrum", "lower", "upper"),
    [((1, 1), 1e-3, 1e3), ((0.1, 0.2), 0.5, 2), ((1, 5), 0.5, 2), ((1e-7, 3e-6), 1e-6, 1e-5)],
)
def test_the_likeliest_covariance_is_the_scatter_with_its_eigenvalues_clipped(
    spectrum, lower, upper
):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    sol = fw.minimize(
        _normal_loss, fw.Covariances(2, lower, upper), args=(turn * spectrum @ turn.T,)
    )
    best = turn * np.clip(spectrum, lower, upper) @ turn.T
    assert sol.converged
    np.testing.assert_allclose(sol.measure.atoms, [best.ravel()], atol=1e-4 * best.max())


def test_equal_bounds_leave_one_matrix():
    sol = fw.minimize(_normal_loss, fw.Covariances(2, 3, 3), args=(np.diag([1.0, 5]),))
    assert sol.converged and sol.measure.atoms.tolist() == [[3, 0, 0, 3]]


@pytest.mark.parametrize("lower", [0, 1e-3])
def test_the_coordinates_of_a_descent_keep_points_and_slopes(lower):
    class Linear:
        def with_slope(self, x):
            return x @ np.arange(10), np.tile(np.arange(10.0), (len(x), 1))

    domain = fw.Product(fw.Box(0, 1), fw.Covariances(3, lower, 10))
    x = np.vstack([np.append(0, np.eye(3)), domain.sample(jax.random.key(0), 20)])
    h, logarithms = warped(Linear(), domain.frozen())
    z, ways = h.forth(x), 1e-6 * np.random.default_rng(0).normal(size=x.shape)
    np.testing.assert_allclose(h.back(logarithms.retract(z)), x, atol=1e-12)
    change = (h.with_slope(z + ways)[0] - h.with_slope(z - ways)[0]) / 2
    np.testing.assert_allclose((h.with_slope(z)[1] * ways).sum(axis=1), change, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("upper", [5, 1e3])
def test_a_mixture_over_means_and_covariances_passes_scipys_search(upper):
    y, noise, bounds = shaped.clusters(np.random.default_rng(0)), np.zeros(40), np.r_[0.2, upper]
    domain = fw.Product(fw.Box(y.min(axis=0), y.max(axis=0)), fw.Covariances(2, *bounds))
    sol = fw.minimize(shaped.normal_mixture, domain, args=(y, noise))
    measure = np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)
    assert sol.converged and shaped.normal_mixture_gap(y, noise, bounds, *measure) <= 2 * sol.tol
