"""The search that confirms a gap: its effort, its hints, and what it cannot vouch for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import fwprob as fw
from fwprob._problem import reserve
from fwprob._problem.reserve import jumps_at
from fwprob.objectives import Mixture, OneHiddenLayer

UNIT = fw.Box(0, 1)


def ripples(atoms, weights, rates):
    """Least, at 0, where each coordinate is 0.3. Along each axis it has about `rates` wells."""
    x = atoms - 0.3
    return weights @ (x**2 + jnp.sin(np.pi * rates * x) ** 2).sum(axis=1)


def test_the_effort_grows_with_the_number_of_wells():
    cube = fw.Box(np.zeros(3), 1)
    few, many = (
        fw.minimize(ripples, cube, args=(np.array(rates),))
        for rates in ([0.1, 0.1, 0.1], [6.0, 7.0, 8.0])
    )
    assert few.converged and many.converged and max(few.value, many.value) < 1e-9
    assert few.search.minima == 1 and few.search.unexplored == 0
    assert 6 * 7 * 8 * 0.9 < many.search.minima <= 8 * 9 * 10
    assert many.search.starts > 8 * few.search.starts and many.search.unexplored <= 1e-3


@pytest.mark.slow
def test_endless_wells_leave_a_gap_unconfirmed():
    def rugged(atoms, weights, waves):
        return weights @ jnp.sin(atoms @ waves).sum(axis=1)

    waves = np.random.default_rng(0).normal(0, 20, (6, 12))
    sol = fw.minimize(rugged, fw.Box(np.zeros(6), 1), args=(waves,))
    assert sol.status == fw.Status.UNCONFIRMED and not sol.converged and sol.gap <= sol.tol
    assert sol.search.unexplored > 0.01 and "sol.search" in sol.message


def test_copies_of_one_minimum_are_nothing_new():
    """A million vertices are optimal."""
    sol = fw.minimize(lambda a, w: -w @ (a**2).sum(axis=1), fw.Box(-np.ones(20), 1))
    assert sol.converged and sol.value == pytest.approx(-20) and sol.search.starts <= 2048


def test_a_finite_domain_is_searched_whole():
    sol = fw.minimize(lambda a, w: w @ (0 * a[:, 0]), fw.Points(np.arange(70)))
    assert sol.converged and (sol.search.starts, sol.search.unexplored) == (70, 0)


@pytest.mark.slow
def test_no_random_descent_improves_a_converged_network():
    rng = np.random.default_rng(11)
    X, y = rng.normal(size=(30, 8)), rng.choice([-1.0, 1.0], 30)
    model = OneHiddenLayer(X, y)
    sol = fw.minimize(model, model.domain(amplitude=1, bound=1))
    X, predictions = np.c_[X, np.ones(30)], np.asarray(model.predict(sol.measure, X))
    slope, neurons = 2 * (predictions - y) / 30, rng.uniform(-1, 1, (4000, 9))
    for _ in range(400):  # tanh is odd, so one sign of the amplitude covers both.
        neurons = (neurons - (slope * (1 - np.tanh(neurons @ X.T) ** 2)) @ X).clip(-1, 1)
    gap = slope @ predictions - (np.tanh(neurons @ X.T) @ slope).min()
    assert sol.converged and gap <= 2 * sol.tol


def mixture_gap(log_kernel, measure, points):
    marginal = logsumexp(log_kernel(np.asarray(measure.atoms)), b=measure.weights, axis=1)
    return np.exp(log_kernel(points) - marginal[:, None]).mean(axis=0).max() - 1


def squared_residual(x, row):
    return -((row[1] - row[0] @ x) ** 2) / 2


def test_each_groups_own_fit_is_tried():
    """Each subject is measured so well that no other start would lead to its well."""
    rng = np.random.default_rng(0)
    X, slopes = 30 * rng.normal(size=(40, 7, 5)), rng.normal(0, 2, (40, 5))
    y = np.einsum("ntd,nd->nt", X, slopes) + rng.normal(size=(40, 7))
    rows = X.reshape(-1, 5), y.ravel()
    sol = fw.minimize(
        Mixture(squared_residual, rows, groups=np.arange(40).repeat(7)), fw.Box([-10] * 5, 10)
    )
    own = np.einsum("ndt,nt->nd", np.linalg.pinv(X), y)
    squares = ((np.einsum("ntd,nd->nt", X, own) - y) ** 2).sum(axis=1)
    assert sol.converged and sol.value == pytest.approx(np.log(40) + squares.mean() / 2, abs=1e-6)


def test_a_groups_own_fit_is_found_among_many_peaks():
    rng = np.random.default_rng(2)
    times, truth = rng.uniform(0, 80, (8, 40)), rng.uniform([1, 0], [15, 6], (8, 2))
    y = np.sin(truth[:, :1] * times + truth[:, 1:]) + 0.2 * rng.normal(size=times.shape)

    def log_likelihood(x, row):
        return -(((row[1] - jnp.sin(x[0] * row[0] + x[1])) / 0.2) ** 2) / 2

    model = Mixture(log_likelihood, (times.ravel(), y.ravel()), groups=np.arange(8).repeat(40))
    sol = fw.minimize(model, fw.Box([1, 0], [15, 6.3]))
    assert sol.converged and sol.value < model(truth, np.full(8, 1 / 8))


def test_the_deepest_of_a_few_wells_is_found_although_it_is_narrow():
    widths, depths = np.array([0.16, *[0.3] * 7]), np.array([3.0, *[1.0] * 7])

    def wells(atoms, weights, columns):
        squares = ((atoms[:, :, None] - columns) ** 2).sum(axis=1)
        return -weights @ jnp.exp(-squares / (2 * widths**2)) @ depths

    for seed in range(8):
        columns = np.random.default_rng(seed).uniform(-1, 1, (6, 8))
        sol = fw.minimize(wells, fw.Box(-np.ones(6), 1), args=(columns,))
        assert sol.converged and sol.value <= -3


def peaked(xp, x, y, is_narrow):
    return xp.logaddexp(-((y - x) ** 2) / 2, -(((y - x) / 1e-3) ** 2) / 2 - 700 * (1 - is_narrow))


class Hinted(fw.Composite):
    def hints(self):
        return self.data[0]


@pytest.mark.parametrize(("form", "size"), [(Hinted, 4000), (fw.Composite, 20_000)])
def test_a_few_narrow_rows_among_many_get_their_atoms(form, size):
    rng = np.random.default_rng(8)
    y, is_narrow = rng.choice([-2.0, 2.0], size) + rng.normal(size=size), np.arange(size) < 25
    rows = y, 1.0 * is_narrow
    model = form(lambda x, row: peaked(jnp, x[0], *row), lambda m, _: -m, rows, log=True)
    sol = fw.minimize(model, fw.Box(-9, 9))

    def log_kernel(points):
        return peaked(np, points[:, 0], y[:, None], is_narrow[:, None])

    assert sol.converged and mixture_gap(log_kernel, sol.measure, y[:25, None]) <= 2 * sol.tol


def step_at(atoms, weights, points, chosen):
    """h jumps a little at each of the points, and is lowest at the chosen one."""
    x = atoms[:, 0]
    return weights @ (x + 1e-5 * jnp.searchsorted(points, x, side="right") - 2 * (x == chosen))


def test_every_one_of_many_jumps_is_tried_or_the_gap_is_unconfirmed(monkeypatch):
    points = np.sort(np.random.default_rng(0).uniform(size=40_000))
    for row in (5, 17_000, 31_000):
        sol = fw.minimize(step_at, UNIT, args=(points, points[row]))
        assert sol.converged and sol.measure.atoms[0, 0] == points[row]
    monkeypatch.setattr(reserve, "MOST_IN_RESERVE", 20_000)
    assert fw.minimize(step_at, UNIT, args=(points, 2.0)).status == fw.Status.UNCONFIRMED


EVENTS = {
    "all": lambda a: jnp.all(a > 4, axis=1),
    "count": lambda a: (a > 4).sum(axis=1) >= 6,
    "least": lambda a: jnp.where(a.min(axis=1) > 4, 1, 0),
}


@pytest.mark.parametrize("event", EVENTS)
def test_an_event_of_one_in_a_million_is_found_however_it_is_written(event):
    sol = fw.minimize(lambda a, w: -w @ EVENTS[event](a), fw.Box([-5] * 6, 5))
    assert sol.converged and sol.value == pytest.approx(-1)


@pytest.mark.slow
def test_markovs_bound_for_that_event():
    centred = [fw.Moment(lambda x: x, 0, 0)]
    cube = fw.Box([-5] * 6, 5)
    sol = fw.minimize(lambda a, w: -w @ EVENTS["all"](a), cube, constraints=centred)
    assert sol.converged and sol.value == pytest.approx(-5 / 9, abs=1e-6)


def bonus(atoms, weights, slope):
    is_inside = ((atoms - 0.4) ** 2).sum(axis=1) < 0.02**2
    return weights @ (slope * atoms[:, 0] - 3 * is_inside)


@pytest.mark.parametrize("slope", [0.0, 1.0])
def test_a_tiny_set_is_found_in_a_ball_whether_or_not_h_is_flat(slope):
    sol = fw.minimize(bonus, fw.Ball(np.zeros(4), 1), args=(slope,))
    assert sol.converged and sol.value == pytest.approx(0.38 * slope - 3, abs=1e-6)


@pytest.mark.slow
def test_a_tiny_set_is_found_under_a_trace_too():
    solver, ball = fw.FrankWolfe(max_atoms=16), fw.Ball(np.zeros(4), 1)
    sol = jax.jit(lambda slope: fw.minimize(bonus, ball, solver, args=(slope,)))(0.0)
    assert sol.converged and sol.value == pytest.approx(-3)


def test_a_flat_h_without_an_enclosure_is_no_evidence():
    sol = fw.minimize(lambda a, w: bonus(jnp.sort(a, axis=1), w, 0.0), fw.Ball(np.zeros(4), 1))
    assert sol.status == fw.Status.UNCONFIRMED and sol.search.unexplored == 1


def test_a_constant_objective_is_proved_to_be_so():
    assert fw.minimize(lambda a, w: w @ (a[:, 0] > 2), UNIT).converged


def squares(atoms, weights):
    return weights @ (atoms**2).sum(axis=1)


def test_a_quota_for_a_small_set_is_met_or_refused_with_reason():
    def solve(low, order=lambda x: x):
        quota = fw.Moment(lambda x: jnp.all((order(x) >= low) & (x <= low + 0.05)), lower=0.2)
        return fw.minimize(squares, fw.Box(np.zeros(5), 1), constraints=[quota])

    met = solve(0.6)
    assert met.converged and met.value == pytest.approx(0.2 * 5 * 0.36, abs=1e-6)
    assert solve(1.5).status == fw.Status.INFEASIBLE
    assert solve(0.6, jnp.sort).status == fw.Status.UNCONFIRMED


def test_a_smooth_needle_makes_a_constraint_feasible():
    needle = fw.Moment(lambda x: jnp.exp(-((x - 0.7) ** 2).sum() / 1e-6) + x[0] / 100, lower=0.5)
    sol = fw.minimize(squares, fw.Box(np.zeros(3), 1), constraints=[needle])
    assert sol.converged and sol.value == pytest.approx(0.5 / 1.007 * 3 * 0.49, rel=1e-3)


def test_a_tiny_set_of_worst_cases():
    def loss(atoms, weights, theta):
        return weights @ (atoms[:, 0] - theta[0]) ** 2 + 4.0 * (abs(theta[0] - 0.77) < 1e-6)

    sol = fw.minimize(fw.WorstCase(loss, UNIT), UNIT)
    assert sol.converged and sol.value == pytest.approx(4, abs=1e-6)


def test_a_density_finds_a_tiny_set():
    def reward(atoms, weights):
        return weights @ (atoms[:, 0] - 15.0 * (abs(atoms[:, 0] - 0.77) < 1e-5))

    sol = fw.minimize(reward, UNIT, density=fw.Density(entropy=1))
    total = 1 - np.exp(-1) + 2e-5 * np.exp(-0.77) * np.expm1(15)
    assert sol.converged and sol.value == pytest.approx(-np.log(total), abs=1e-4)


@pytest.mark.parametrize(("height", "status"), [(2.0, "CONVERGED"), (0.1, "INFEASIBLE")])
def test_infeasibility_is_proved(height, status):
    """The slope of g leads away from the needle that makes it feasible."""
    needle = fw.Moment(lambda x: height * jnp.exp(-(((x - 0.3141) / 1e-6) ** 2)) + x / 10, lower=1)
    sol = fw.minimize(squares, UNIT, constraints=[needle], prove=True)
    assert sol.status == fw.Status[status]
    assert not sol.converged or sol.value == pytest.approx(0.3141**2 / 2.03141, abs=1e-5)


@pytest.mark.slow
def test_a_few_points_in_many_dimensions_without_hints():
    targets = np.random.default_rng(5).normal(size=(8, 9))

    def kernel(a, b):
        return jnp.exp(-((a[:, None] - b) ** 2).sum(axis=2) / 2)

    def discrepancy(atoms, weights, flat):
        points = flat.reshape(8, 9)
        return weights @ (kernel(atoms, atoms) @ weights - 2 * kernel(atoms, points).mean(axis=1))

    sol = fw.minimize(discrepancy, fw.Box([-4] * 9, 4), args=(targets.ravel(),))
    assert sol.converged and sol.value == pytest.approx(
        -float(kernel(targets, targets).mean()), abs=1e-7
    )


@pytest.mark.parametrize(("x64", "jump"), [(True, 0), (True, 1e-6), (False, 0), (False, 1e-2)])
def test_a_jump_is_told_from_the_rounding_or_the_cap_of_a_huge_h(x64, jump):
    """As that of a mixture is, at rows far from its start. A false jump left it UNCONFIRMED."""
    hints = np.append(np.linspace(-1, 1, 20), np.linspace(100, 180, 12))[:, None]

    class Influence:
        def with_slope(self, x):
            size = np.exp(np.minimum(1.1 * x, 170))
            return -size[:, 0] - jump * (x[:, 0] > hints[5]), -1.1 * size

    with jax.enable_x64(x64):
        assert jumps_at(Influence(), fw.Box(-5, 200).frozen(), hints) == (jump > 0)
