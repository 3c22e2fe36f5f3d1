import cvxpy
import jax.numpy as jnp
import numpy as np
import pytest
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
    assert sol.converged and sol.violation < 1e-9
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


def upper_tail(atoms, weights, level):
    return -weights @ (atoms[:, 0] >= level)


@pytest.mark.parametrize("level", [0.5, 1.0, 2.0, 3.7])
def test_cantelli(level):
    sol = fw.minimize(upper_tail, fw.Box(-10, 10), args=(level,), constraints=given_moments(0, 1))
    assert sol.converged and -sol.value == pytest.approx(1 / (1 + level**2), abs=1e-6)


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


def test_a_sampled_objective_under_a_constraint():
    cap = [fw.Moment(lambda x: x, upper=0.2)]
    sol = fw.minimize(calibration().objective, UNIT, constraints=cap, tol=0.03)
    assert sol.converged and sol.measure.mean()[0] == pytest.approx(0.2, abs=1e-8)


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
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fw.minimize(exponential, UNIT, args=(1.0,), constraints=[build()])
