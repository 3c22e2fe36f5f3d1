import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import isotonic_regression

import fwprob as fw
from fwprob._domains.descent import Starts, descend
from fwprob._numerics.sequences import FIXED_SEED
from fwprob._numerics.settings import solver_settings

from .problems import LINE, THREE_SPIKES_OPTIMUM, nll, scanned_gap, three_spikes

Y = three_spikes()


def grid_oracle(h, domain, key):
    return jnp.linspace(domain.lower, domain.upper, 7)


@pytest.mark.parametrize(
    "oracle",
    [optax.adam(1e-2), fw.Multistart(optax.lbfgs(), iterations=10), optax.sgd(0.0), grid_oracle],
    ids=["adam", "lbfgs", "useless", "own"],
)
def test_any_oracle_gives_the_optimum_and_a_true_gap(oracle):
    sol = fw.minimize(nll, LINE, fw.FullyCorrective(oracle=oracle), args=(Y,), tol=1e-7)
    assert sol.converged and sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=1e-7)
    assert sol.gap == pytest.approx(scanned_gap(Y, sol.measure, -5, 15), abs=1e-9)


def test_an_oracle_is_honoured_on_points_but_cannot_end_the_solve():
    def nearness(atoms, weights):
        return weights @ (atoms[:, 0] - 70) ** 2

    solver, path = fw.FrankWolfe(1.0, oracle=lambda h, domain, key: domain.points[50]), []
    options = {"init": fw.Measure([0], [1]), "callback": lambda s: path.append(s.measure.mean()[0])}
    assert fw.minimize(nearness, fw.Points(np.arange(100)), solver, **options).converged
    assert path == [50, 70]


def test_a_staircase_is_descended_without_gradients():
    def stairs(atoms, weights):
        return weights @ jnp.floor(
            2000 * jnp.linalg.norm(atoms - jnp.array([0.3, 0.8, 0.5]), axis=1)
        )

    sol = fw.minimize(stairs, fw.Box([0, 0, 0], 1))
    assert sol.converged and sol.value == pytest.approx(0)


def test_a_minimum_on_the_edge_of_a_jump():
    def cliff(atoms, weights):
        return weights @ jnp.where(atoms[:, 0] >= 0.637, atoms[:, 0] - 1, atoms[:, 0])

    sol = fw.minimize(cliff, fw.Box(0, 1))
    assert sol.converged and sol.value == pytest.approx(-0.363, abs=1e-7)


def test_a_narrow_curved_valley():
    def rosenbrock(atoms, weights):
        x, y = atoms.T
        return weights @ (100 * (y - x**2) ** 2 + (1 - x) ** 2)

    sol = fw.minimize(rosenbrock, fw.Box([-2, -2], [2, 2]), tol=1e-9)
    assert sol.converged and sol.value < 1e-9


def test_the_floor_of_a_valley_among_ten_steep_directions_is_reached():
    def valley(atoms, weights):
        x = atoms @ np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
        return weights @ (
            ((x[:, 1:] - x[:, :1] ** 2 / 3) ** 2).sum(axis=1) + (x[:, 0] - 2) ** 2 / 100
        )

    start = fw.Measure(np.full((1, 10), 0.5), [1.0])
    found = fw.certify(valley, start, fw.Box(-6 * np.ones(10), 6))
    assert found.gap == pytest.approx(float(valley(start.atoms, start.weights)), abs=1e-6)


def test_runs_repeat_and_keys_vary_the_path():
    a, b, c = (
        fw.minimize(nll, LINE, args=(Y,), key=k) for k in (None, None, jax.random.PRNGKey(1))
    )
    np.testing.assert_array_equal(a.history.gap, b.history.gap)
    assert a.history.gap[0] != c.history.gap[0] and a.value == pytest.approx(c.value, abs=1e-9)


def decreasing_density(atoms, weights, y):
    return -jnp.mean(jnp.log(((y[:, None] <= atoms[:, 0]) / atoms[:, 0]) @ weights))


def current_status(atoms, weights, times, failed):
    return -jnp.mean(jnp.log(((atoms[:, 0] <= times[:, None]) == failed[:, None]) @ weights))


def grenander(size, seed):
    """Sorted data, and the likeliest decreasing density at each of them."""
    y = np.sort(np.random.default_rng(seed).exponential(size=size))
    widths = np.diff(y, prepend=0)
    return y, isotonic_regression(1 / (size * widths), weights=widths, increasing=False).x


@pytest.mark.parametrize("seed", range(2))
def test_every_observation_is_tried_where_h_jumps(seed):
    y, density = grenander(5000, seed)
    knots = np.flatnonzero(np.diff(density, append=0) < 0)
    knots = np.delete(knots, len(knots) // 2)
    heights = np.diff(knots, prepend=-1) / np.diff(y[knots], prepend=0) / len(y)
    measure = fw.Measure(y[knots], -np.diff(heights, append=0) * y[knots])
    gap = np.max(np.cumsum(1 / np.repeat(heights, np.diff(knots, prepend=-1))) / y) / len(y) - 1
    found = fw.certify(decreasing_density, measure, fw.Box(1e-8, 14), args=(y,))
    assert found.gap == pytest.approx(gap, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_atoms_on_jumps_give_grenanders_estimate(seed):
    y, density = grenander(120, seed)
    sol = fw.minimize(decreasing_density, fw.Box(1e-5, 12), args=(y,))
    assert sol.converged and sol.tol < 1e-6
    assert sol.value == pytest.approx(-np.log(density).mean(), abs=1e-6)


def test_a_jump_is_not_taken_for_rounding_error():
    rng = np.random.default_rng(5)
    times = np.sort(rng.uniform(0, 3, 300))
    failed = rng.exponential(size=300) <= times
    law = isotonic_regression(failed).x
    sol = fw.minimize(current_status, fw.Box(0, 4), args=(times, failed))
    assert sol.converged and sol.tol < 1e-6
    assert sol.value == pytest.approx(-np.log(np.where(failed, law, 1 - law)).mean(), abs=1e-6)


def test_the_ends_of_censoring_intervals_are_tried():
    def turnbull(atoms, weights, ends):
        inside = (atoms[:, 0] > ends[:, :1]) & (atoms[:, 0] <= ends[:, 1:])
        return -jnp.mean(jnp.log(inside @ weights))

    rng = np.random.default_rng(5)
    ends = rng.weibull(2, (400, 1)) + rng.uniform(0, 0.5, (400, 2)) * [-1, 1]
    sol = fw.minimize(turnbull, fw.Box(-1, 4), args=(ends,))
    points = np.append(sol.measure.atoms, ends[:, 1])
    inside = (points > ends[:, :1]) & (points <= ends[:, 1:])
    likelihoods = inside[:, :-400] @ np.asarray(sol.measure.weights)
    assert sol.converged and np.max(1 / likelihoods @ inside) / 400 < 1 + 1e-6


def test_a_cusp_at_any_one_of_many_hints_is_found():
    def needle(atoms, weights, points, chosen):
        x = atoms[:, 0]
        return weights @ (x - 2 * jnp.maximum(1 - 1e9 * jnp.abs(x - chosen), 0))

    points = np.random.default_rng(0).uniform(size=4000)
    for chosen in points[:12]:
        found = fw.certify(needle, fw.Measure([0], [1]), fw.Box(0, 1), args=(points, chosen))
        assert found.gap == pytest.approx(2 - chosen)


def test_a_nan_at_any_one_of_many_hints_is_reported():
    y = np.random.default_rng(0).uniform(0.5, 1, 3000)
    y[7] = 0.75

    def objective(atoms, weights, y):
        spoilt = jnp.where(atoms[:, 0] == y[7], jnp.nan, 0)
        return weights @ atoms[:, 0] ** 2 + jnp.sum(spoilt * weights)

    sol = fw.minimize(objective, fw.Box(0, 1), args=(y,), init=fw.Measure([0.0], [1.0]))
    assert not sol.converged


@pytest.mark.slow
def test_few_starts_still_confirm_every_atom_of_a_large_measure():
    def by_columns(atoms, weights, columns):  # Transposed, so that the data give no hints.
        squares = jnp.sum((columns.T[:, None] - atoms) ** 2, axis=2)
        return -jnp.mean(jax.nn.logsumexp(-squares / 2, b=weights, axis=1))

    y = np.random.default_rng(0).uniform(0, 1000, (200, 6))
    solver = fw.FullyCorrective(oracle=fw.Multistart(starts=8))
    for row in (0, 77, 150, 199):
        start = fw.Measure(y + 0.01 * np.outer(np.arange(200) == row, np.eye(6)[0]), np.ones(200))
        options = {"args": (y.T,), "init": start, "max_steps": 0, "tol": 1e-5}
        sol = fw.minimize(by_columns, fw.Box(np.zeros(6), 1000), solver, **options)
        assert not sol.converged and sol.gap == pytest.approx(np.expm1(0.01**2 / 2), rel=1e-3)


def test_a_descent_leaves_a_crest_on_which_rounding_hides_its_fall():
    class Rounded:
        def with_slope(self, points):
            return np.cos(points[:, 0]) + 1e-7 * np.sin(1e9 * points[:, 0]), -np.sin(points)

        def for_one_kernel(self):
            return None

    starts = Starts(np.linspace(1e-5, 1e-4, 30)[:, None], np.full(30, 1e-5), np.ones(30, bool))
    with solver_settings():
        line = fw.Box(-1, 5).frozen()
        found, _ = descend(Rounded(), line, starts, FIXED_SEED, (1e-6, 0), True, 200)
    np.testing.assert_allclose(found.values, -1, atol=1e-3)
