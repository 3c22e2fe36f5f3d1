import itertools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import fwprob as fw
from benchmarks.sampled_problems import calibration
from fwprob.objectives import GaussianMixture, OptimalDesign

from .problems import LINE, cube, quadratic, three_spikes

UNIT = fw.Box(0, 1)


def two_moments(x):
    return jnp.append(x, x**2)


def given_moments(mean, variance):
    return [fw.Moment(two_moments, *[[mean, variance + mean**2]] * 2)]


def exponential(atoms, weights, sign):
    return sign * weights @ jnp.exp(atoms[:, 0])


def sharp_bound(mean, variance, end):
    """A function with a positive third derivative is extreme on two points, one at an end."""
    other, share = mean + variance / (mean - end), variance / (variance + (mean - end) ** 2)
    return share * np.exp(end) + (1 - share) * np.exp(other)


@settings(max_examples=15)
@given(mean=st.floats(0.05, 0.95), spread=st.floats(0.02, 0.98), sign=st.sampled_from([1.0, -1.0]))
def test_sharp_bounds_for_a_mean_and_variance(mean, spread, sign):
    variance = spread * mean * (1 - mean)
    sol = fw.minimize(exponential, UNIT, args=(sign,), constraints=given_moments(mean, variance))
    assert sol.converged and sol.violation < 1e-14
    assert sign * sol.value == pytest.approx(sharp_bound(mean, variance, float(sign < 0)), abs=1e-7)


def test_a_multiplier_is_the_price_of_its_bound():
    sol = fw.minimize(exponential, UNIT, args=(1.0,), constraints=given_moments(0.4, 0.04))
    price = (sharp_bound(0.4, 0.04 + 1e-6, 0) - sharp_bound(0.4, 0.04 - 1e-6, 0)) / 2e-6
    assert -sol.multipliers[1] == pytest.approx(price, rel=1e-4)


def test_certify_under_constraints():
    options = {"args": (1.0,), "constraints": given_moments(0.4, 0.04)}
    feasible = fw.certify(exponential, fw.Measure([0.2, 0.6], [1, 1]), UNIT, **options)
    assert feasible.gap == pytest.approx(feasible.value - sharp_bound(0.4, 0.04, 0), abs=1e-7)
    infeasible = fw.certify(exponential, fw.Measure([0.0], [1]), UNIT, **options)
    assert infeasible.gap == np.inf and infeasible.violation == pytest.approx(0.4)


@pytest.mark.parametrize(("mean", "variance"), [(0.4, -0.01), (0.5, 0.2501), (1.5, 0.1)])
def test_impossible_constraints_say_so(mean, variance):
    sol = fw.minimize(exponential, UNIT, args=(1.0,), constraints=given_moments(mean, variance))
    assert sol.status == fw.Status.INFEASIBLE and sol.violation > 1e-5
    assert "breaks the constraints" in sol.message


def test_a_conflict_is_named_and_comes_with_its_certificate():
    bounds = np.array([0.6, 0.9, 0.3])
    held = [
        fw.Moment(lambda x: x, lower=bounds[0]),
        fw.Moment(jnp.sin, upper=bounds[1]),
        fw.Moment(lambda x: x**2, upper=bounds[2]),
    ]
    sol, x = fw.minimize(exponential, UNIT, args=(1.0,), constraints=held), np.linspace(0, 1, 10001)
    assert sol.status == fw.Status.INFEASIBLE
    assert [f"constraints[{i}]" in sol.message for i in range(3)] == [True, False, True]
    assert (sol.multipliers @ [x, np.sin(x), x**2]).min() > sol.multipliers @ bounds


def test_redundant_rows_change_nothing():
    rows = fw.Moment(
        lambda x: [x, 2 * x + 1, x**2, x**2 - x, x**0], *[[0.4, 1.8, 0.2, -0.2, 1]] * 2
    )
    sol = fw.minimize(exponential, UNIT, args=(1.0,), constraints=[rows, rows])
    assert sol.converged and sol.value == pytest.approx(sharp_bound(0.4, 0.04, 0), abs=1e-12)


def test_a_variance_of_zero_is_feasible():
    sol = fw.minimize(exponential, UNIT, args=(1.0,), constraints=given_moments(0.5, 0))
    assert sol.converged and sol.value == pytest.approx(np.exp(0.5), abs=1e-8)


def test_moments_in_float32():
    held = given_moments(0.4, 0.04)
    sol = fw.minimize(exponential, UNIT, args=(1.0,), constraints=held, dtype="float32")
    assert sol.converged and sol.value == pytest.approx(sharp_bound(0.4, 0.04, 0), abs=1e-5)


def cheapest_coupling(cost):
    """Of uniform laws, one on each axis of the table."""
    index = np.arange(len(cost))
    margins = fw.Moment(lambda x: (x[:, None] == index).ravel(), *[1 / len(cost)] * 2)
    return fw.minimize(
        lambda atoms, weights, cost: weights @ cost[tuple(atoms.astype(int).T)],
        fw.Product(*[fw.Points(index)] * cost.ndim),
        args=(cost,),
        constraints=[margins],
    )


@pytest.mark.parametrize("size", [4, 20])
def test_an_assignment(size):
    cost = np.random.default_rng(size).random((size, size))
    sol = cheapest_coupling(cost)
    best = cost[scipy.optimize.linear_sum_assignment(cost)].mean()
    assert sol.converged and sol.value == pytest.approx(best, abs=1e-12)


def test_the_barycentre_of_three_clouds():
    clouds = np.random.default_rng(0).normal(size=(3, 8, 2))
    triples = np.array([*itertools.product(range(8), repeat=3)])
    cost = clouds[range(3), triples].var(axis=1).sum(axis=1)
    margins = 1.0 * (triples[:, :, None] == np.arange(8)).reshape(len(triples), -1).T
    best = scipy.optimize.linprog(cost, A_eq=margins, b_eq=np.full(24, 1 / 8)).fun
    sol = cheapest_coupling(cost.reshape(8, 8, 8))
    assert sol.converged and sol.value == pytest.approx(best, abs=1e-12)


def test_a_band_of_two_hundred_rows():
    y, x = np.sort(three_spikes(200)), np.linspace(-5, 15, 801)
    lower, upper = np.arange(1, 201) / 200 - 0.1, np.arange(200) / 200 + 0.1
    band = fw.Moment(lambda x: jax.scipy.stats.norm.cdf(y - x), lower, upper)
    sol = fw.minimize(lambda atoms, w: w @ jnp.tanh(atoms[:, 0]), LINE, constraints=[band])
    cdfs, mu = scipy.stats.norm.cdf(y[:, None] - x), sol.measure
    grid = scipy.optimize.linprog(
        np.tanh(x), np.vstack([cdfs, -cdfs]), np.append(upper, -lower), [x**0], [1]
    )
    assert sol.converged and -1e-7 < grid.fun - sol.value < 1e-4
    fitted = scipy.stats.norm.cdf(y[:, None] - np.asarray(mu.atoms)[:, 0]) @ np.asarray(mu.weights)
    assert np.maximum(lower - fitted, fitted - upper).max() < 1e-14


def upper_tail(atoms, weights, level):
    return -weights @ (atoms[:, 0] >= level)


@pytest.mark.parametrize("level", [0.5, 1.0, 2.0, 3.7])
def test_cantelli(level):
    sol = fw.minimize(upper_tail, fw.Box(-10, 10), args=(level,), constraints=given_moments(0, 1))
    assert sol.converged and -sol.value == pytest.approx(1 / (1 + level**2), abs=1e-6)


@pytest.mark.parametrize("width", [1e2, 1e6])
def test_a_domain_far_wider_than_the_support(width):
    sol = fw.minimize(upper_tail, fw.Box(0, width), args=(4.0,), constraints=given_moments(1, 1))
    assert sol.converged and -sol.value == pytest.approx(1 / (1 + 3**2), abs=1e-8)


def test_an_objective_that_is_zero_nearly_everywhere():
    def in_window(atoms, weights):
        return weights @ ((atoms[:, 0] >= 0.87) & (atoms[:, 0] <= 1.03))

    sol = fw.minimize(in_window, fw.Box(0, 4e5), constraints=[fw.Moment(lambda x: x, 0.25, 0.25)])
    assert sol.converged and sol.value == 0


def cubic(x):
    return x ** jnp.arange(4)


@pytest.mark.slow
def test_a_c_optimal_design_with_a_given_d_efficiency():
    c, d_criterion = np.array([0, 1.0, 0, 0]), OptimalDesign(cubic)
    f = np.vander([-1, -(0.2**0.5), 0.2**0.5, 1], 4)
    limit = -np.linalg.slogdet(f.T @ f / 4)[1] - 4 * np.log(0.95)
    held = [fw.Constraint(d_criterion, limit)]
    sol = fw.minimize(OptimalDesign(cubic, "c", c=c), cube(1), constraints=held)
    f = np.vander(np.linspace(-1, 1, 401), 4, increasing=True)
    w = cvxpy.Variable(401, nonneg=True)
    information = f.T @ cvxpy.diag(w) @ f
    limits = [cvxpy.sum(w) == 1, -cvxpy.log_det(information) <= limit]
    grid = cvxpy.Problem(cvxpy.Minimize(cvxpy.matrix_frac(c, information)), limits)
    assert sol.converged and -1e-6 < grid.solve(solver="CLARABEL") - sol.value < 1e-3
    assert sol.multipliers[0] == pytest.approx(limits[1].dual_value, rel=1e-2)
    assert d_criterion(sol.measure.atoms, sol.measure.weights) == pytest.approx(limit, abs=1e-9)


@pytest.mark.slow
def test_a_kinked_constraint_holds_as_given():
    """With mass p on ±1 and the rest on 0, the slope's variance is 1/p and det M is p²(1 − p)."""
    slope = OptimalDesign(lambda x: x ** jnp.arange(3), "c", c=[0, 1, 0])

    def solve(most):
        held = [fw.Constraint(slope, most)]
        return fw.minimize(OptimalDesign(lambda x: x ** jnp.arange(3)), cube(1), constraints=held)

    sol = solve(1.01)
    assert sol.converged and sol.value == pytest.approx(np.log(1.01**2 * 101), abs=float(sol.tol))
    assert 1 / sol.measure.integrate(lambda x: x[0] ** 2) < 1.01 + 1e-9
    assert solve(0.99).status == fw.Status.INFEASIBLE


def test_the_gradient_in_a_constraints_bound():
    """The least mean of x with (mean of x − 1)² ≤ b is 1 − √b."""

    def least(bound):
        near = fw.Constraint(lambda atoms, w: (w @ atoms[:, 0] - 1) ** 2, bound)
        return fw.minimize(lambda atoms, w: w @ atoms[:, 0], UNIT, constraints=[near]).value

    np.testing.assert_allclose(jax.value_and_grad(least)(0.16), [0.6, -1.25], rtol=1e-6)


def test_a_design_under_a_budget_beats_a_grid():
    x = np.linspace(-1, 1, 201)
    f, w = np.vander(x, 3), cvxpy.Variable(201, nonneg=True)
    limits = [cvxpy.sum(w) == 1, w @ (x + 1) ** 2 <= 1]
    grid = cvxpy.Problem(cvxpy.Minimize(-cvxpy.log_det(f.T @ cvxpy.diag(w) @ f)), limits)
    budget = [fw.Moment(lambda x: (x + 1) ** 2, upper=1), fw.Moment(lambda x: x, lower=-0.9)]
    sol = fw.minimize(OptimalDesign(quadratic), cube(1), constraints=budget)
    assert sol.converged and sol.measure.integrate(budget[0].g)[0] < 1 + 1e-8
    assert 0 <= grid.solve(solver="CLARABEL") - sol.value < 1e-4
    np.testing.assert_allclose(sol.multipliers, [limits[1].dual_value, 0], rtol=1e-2)


def test_a_mixture_with_a_fixed_mean_beats_a_grid():
    y, x, w = three_spikes(100), np.linspace(-5, 15, 401), cvxpy.Variable(401, nonneg=True)
    likelihood = cvxpy.sum(cvxpy.log(scipy.stats.norm.pdf(y[:, None], x) @ w)) / 100
    grid = cvxpy.Problem(cvxpy.Minimize(-likelihood), [cvxpy.sum(w) == 1, w @ x == 3])
    sol = fw.minimize(GaussianMixture(y), LINE, constraints=[fw.Moment(lambda x: x, 3, 3)])
    assert sol.converged and sol.measure.mean()[0] == pytest.approx(3, abs=1e-8)
    assert 0 <= grid.solve(solver="CLARABEL") - sol.value < 1e-3


@pytest.mark.slow
def test_a_sampled_objective_under_a_constraint():
    cap = [fw.Moment(lambda x: x, upper=0.2)]
    sol = fw.minimize(calibration().objective, UNIT, constraints=cap, tol=0.03)
    assert sol.converged and sol.measure.mean()[0] == pytest.approx(0.2, abs=1e-8)


def test_a_bound_that_binds_has_its_multiplier_at_a_loose_tolerance():
    """Since log is concave, a step that slides an atom ends short of the bound."""
    cap, x = [fw.Moment(jnp.log, upper=-1)], np.linspace(0.1, 1, 1000)
    sol = fw.minimize(
        lambda x, w: w @ (x[:, 0] - 1) ** 2, fw.Box(0.01, 1), constraints=cap, tol=0.01
    )
    steepest_chord = np.max((0.99**2 - (x - 1) ** 2) / np.log(x / 0.01))
    assert sol.converged and sol.multipliers[0] == pytest.approx(steepest_chord, rel=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fw.Moment(two_moments), "needs a bound"),
        (lambda: fw.Moment(two_moments, 1, 0), "at least lower"),
        (lambda: fw.Moment(two_moments, np.nan), "lower must be finite"),
        (lambda: fw.Moment(two_moments, [0, 0, 0]), "2 entries, but its bounds have 3"),
        (lambda: fw.Moment(np.sqrt, 0), "constraint's g passes a JAX array to NumPy"),
        (lambda: fw.Moment(jnp.log, -1), r"not finite at \[0.0\]"),
        (lambda: two_moments, "list of fw.Moment"),
        (lambda: fw.Constraint(lambda x, w: w @ x[:, 0], [1, 2]), "upper must be one number"),
        (lambda: fw.Constraint(lambda x, w: w @ x[:, 0], np.nan), "upper must be finite"),
        (lambda: fw.Constraint(lambda x, w: x.mean(), 1), r"constraints\[0\].functional"),
        (lambda: fw.Constraint(calibration().objective, 1), "cannot hold"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fw.minimize(exponential, UNIT, args=(1.0,), constraints=[build()])


def test_a_constraint_that_is_not_convex_gives_no_certificate_of_conflict():
    def two_dips(atoms, weights):  # Only the dip near a mean of 0.79 is deep enough.
        mean = weights @ atoms[:, 0]
        return jnp.cos(12 * mean) / 2 + 1.5 * (mean - 0.8) ** 2

    held, start = [fw.Constraint(two_dips, -0.45)], fw.Measure([0.2, 0.3], [1, 1])
    sol = fw.minimize(lambda x, w: w @ x[:, 0] ** 2, UNIT, constraints=held, init=start)
    assert sol.status != fw.Status.INFEASIBLE and "not convex" in sol.message


def marshall_olkin(dim, **options):
    """At mean 0 and covariance I, the largest chance of a half-space at distance 3 is 1/10."""
    eye = np.eye(dim).ravel()
    moments = [fw.Moment(lambda x: x, 0, 0), fw.Moment(lambda x: jnp.outer(x, x).ravel(), eye, eye)]

    def chance(atoms, weights):
        return -weights @ (atoms.sum(axis=1) >= 3 * dim**0.5)

    return fw.minimize(chance, fw.Box([-20] * dim, 20), constraints=moments, **options)


def test_a_small_covariance_on_a_wide_box_is_met_in_a_few_steps():
    assert marshall_olkin(4, max_steps=9, key=jax.random.key(1)).violation < 1e-12


@pytest.mark.slow
def test_the_bound_of_marshall_and_olkin_in_four_dimensions():
    """Its multipliers are degenerate, so the gap lags far behind the value."""
    sol = marshall_olkin(4, max_steps=24)
    assert sol.value == pytest.approx(-0.1, abs=1e-8) and sol.gap < 1e-4


@pytest.mark.parametrize(("mean", "lower"), [(1e4, 1e4 - 10), (1e4, 0.0), (1e5, 0.0)])
def test_scarfs_bound_from_raw_moments_far_from_the_origin(mean, lower):
    def shortage(atoms, weights, stock):
        return -weights @ jax.nn.relu(atoms[:, 0] - stock)

    raw = fw.Moment(lambda x: [x, x**2], [mean, mean**2 + 1], [mean, mean**2 + 1])
    box = fw.Box(lower, 2 * mean - lower)
    sol = fw.minimize(shortage, box, args=(np.array(mean + 1),), constraints=[raw])
    assert sol.converged and abs(sol.value + (2**0.5 - 1) / 2) <= sol.tol < 1e-4


@pytest.mark.parametrize("seed", [7, 10])
def test_cantellis_bound_with_a_full_covariance(seed):
    """The prices are degenerate, and are refuted only where the event's edge meets the box."""
    rng = np.random.default_rng(seed)
    root, mean, normal = rng.normal(size=(2, 2)), rng.normal(size=2), rng.normal(size=2)
    cov, upper = root @ root.T + 0.2 * np.eye(2), np.triu_indices(2)
    second = (cov + np.outer(mean, mean))[upper]
    moments = [
        fw.Moment(lambda x: x, mean, mean),
        fw.Moment(lambda x: jnp.outer(x, x)[upper], second, second),
    ]
    args = normal, normal @ mean + 1.5 * np.sqrt(normal @ cov @ normal)
    box = fw.Box([-50, -50], 50)
    sol = fw.minimize(lambda x, w, a, k: -w @ (x @ a >= k), box, args=args, constraints=moments)
    assert sol.converged and sol.value == pytest.approx(-1 / (1 + 1.5**2), abs=1e-7)
