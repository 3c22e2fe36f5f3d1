"""The default tolerance comes from near the answer, so the width of the domain does not matter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import fwprob as fw
from benchmarks.trust import FAMILIES
from fwprob.objectives import BinomialMixture, GaussianMixture, PoissonMixture

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.linspace(0, 1.5, 16)


def ripples(xp, x):
    return (x / 4) ** 4 + xp.sin(2 * x) + x / 50


def mean_ripples(atoms, weights, unit=1.0, origin=0.0):
    return weights @ ripples(jnp, (atoms[:, 0] - origin) / unit)


LOWEST = scipy.optimize.minimize_scalar(lambda x: ripples(np, x), (-1.5, -0.8, 0)).fun


@pytest.mark.parametrize(("unit", "origin"), [(1.0, 0.0), (1e-5, 0.0), (1e3, 0.0), (1.0, 3e4)])
def test_the_lowest_well_is_found_in_any_units_and_on_any_width(unit, origin):
    for width in unit * np.array([6, 6e3]):
        box, args = fw.Box(origin - width, origin + width), (np.array(unit), np.array(origin))
        sol = fw.minimize(mean_ripples, box, args=args)
        assert sol.converged and sol.value == pytest.approx(LOWEST, abs=1e-6) and sol.tol < 1e-5


def test_a_bowl_with_no_length_of_its_own_has_one_tolerance_on_any_width():
    def bowl(atoms, weights):
        return weights @ ((atoms - jnp.array([2.0, -1.0])) ** 2).sum(axis=1)

    widths = [(5, 5), (5e3, 5), (5e3, 5e3), (5e6, 5e6)]
    tols = [fw.minimize(bowl, fw.Box(-np.array(w), np.array(w))).tol for w in widths]
    assert max(tols) < 10 * min(tols) < 1e-4


def bowl_and_ripples(atoms, weights, unit, constant):
    return constant + weights @ ((atoms[:, 0] / unit) ** 2 + ripples(jnp, atoms[:, 1]))


@pytest.mark.parametrize("constant", [0.0, 1e7])
@pytest.mark.parametrize("unit", [1e-4, 1e-6, 1e-9])
def test_a_small_unit_on_one_axis_excuses_no_error_on_another(unit, constant):
    args = np.array(unit), np.array(constant)
    sol = fw.minimize(bowl_and_ripples, fw.Box([-1, -6], [1, 6]), args=args)
    assert sol.converged and sol.value - constant == pytest.approx(LOWEST, abs=1e-5)


@pytest.mark.parametrize("constant", [1.0, 1e6])
def test_a_bowl_in_small_units_is_solved_to_its_own_scale(constant):
    def objective(atoms, weights):
        return constant + weights @ ((atoms[:, 0] - 3e-7) / 1e-6) ** 4

    sol = fw.minimize(objective, fw.Box(-1, 1))
    assert sol.converged and sol.value == pytest.approx(constant, abs=1e-5)


def test_a_distant_origin_excuses_no_lone_atom():
    def objective(atoms, weights, origin):
        square = weights @ (atoms[:, 0] - origin) ** 2
        return square + (square - 1) ** 2

    sol = fw.minimize(objective, fw.Box(0, 3.4e9 + 10), args=(1.7e9,), max_steps=100)
    assert not sol.converged or sol.value == pytest.approx(0.75, abs=1e-5)


def test_an_event_that_the_start_only_probes_leaves_a_usable_tolerance():
    for family, seed in [("event-markov-2d", 90005), ("event-cantelli-2d", 80000)]:
        sol = FAMILIES[family](np.random.default_rng(seed)).solve()
        assert sol.converged and 1e-9 < sol.tol < 1e-6


def decay_error(atoms, weights, times, observed):
    return jnp.sum((jnp.exp(-times[:, None] * atoms[:, 0]) @ weights - observed) ** 2)


@pytest.mark.parametrize("rates", [(0.5,), (0.2, 1.9), (-1.0, 8.0)])
@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_an_h_that_explodes_far_away_excuses_no_poor_fit(rates, unit):
    observed = np.exp(-TIMES[:, None] * np.array(rates)).mean(axis=1)
    sol = fw.minimize(decay_error, fw.Box(-30 / unit, 10 / unit), args=(unit * TIMES, observed))
    assert sol.converged and sol.gap <= sol.tol and sol.value < 1e-9


def moment_error(atoms, weights, targets):
    return jnp.sum((weights @ atoms ** np.arange(1, 5) - targets) ** 2)


def test_rounding_far_away_neither_stalls_an_exact_fit_nor_ends_it_early():
    for rng in map(np.random.default_rng, range(6)):
        targets = np.mean(rng.normal(size=(20, 1)) ** np.arange(1, 5), axis=0)
        sol = fw.minimize(moment_error, fw.Box(-4e3, 4e3), args=(targets,))
        assert sol.converged and sol.gap <= sol.tol and sol.value < 1e-12


def test_width_does_not_matter_under_a_constraint():
    grid = np.linspace(-6, 6, 20001)
    rows = np.vstack([grid**0, grid])
    least = scipy.optimize.linprog(ripples(np, grid), A_eq=rows, b_eq=[1, 0.5], method="highs-ipm")
    for width in (6, 6e3):
        box, mean = fw.Box(-width, width), fw.Moment(lambda x: x, 0.5, 0.5)
        sol = fw.minimize(mean_ripples, box, constraints=[mean])
        assert sol.converged and sol.value == pytest.approx(least.fun, abs=1e-5) and sol.tol < 1e-4


def test_width_does_not_matter_in_a_worst_case():
    def tilted(atoms, weights, tilt):
        return mean_ripples(atoms, weights) + tilt[0] * (weights @ atoms[:, 0])

    worst = fw.WorstCase(tilted, fw.Box(-1, 1))
    narrow, wide = (fw.minimize(worst, fw.Box(-width, width)) for width in (6, 6e3))
    assert narrow.converged and wide.converged and wide.tol < 1e-4
    assert wide.value == pytest.approx(narrow.value, abs=1e-5)


@pytest.mark.slow
def test_width_does_not_matter_under_a_trace():
    @jax.jit
    def solve(width):
        return fw.minimize(mean_ripples, fw.Box(-width, width), fw.FullyCorrective(max_atoms=4))

    sol = solve(6e3)
    assert sol.converged and sol.value == pytest.approx(LOWEST, abs=1e-6) and sol.tol < 1e-5


@pytest.mark.parametrize("rows", [50, 333])
def test_a_flat_h_has_a_tolerance_above_its_rounding_error(rows):
    sizes = np.random.default_rng(1).integers(1, 90, rows)
    for model in (
        PoissonMixture(0 * sizes, sizes / 7),
        BinomialMixture(0 * sizes, sizes),
        GaussianMixture(np.full(rows, 2.0), sizes / 7),
    ):
        sol = fw.minimize(model, model.domain())
        assert sol.converged and 1e-15 < sol.tol < 1e-5


def test_width_does_not_matter_to_an_expectation():
    def noisy(atoms, weights, draw):
        return mean_ripples(atoms, weights) + draw * (weights @ atoms[:, 0])

    sol = fw.minimize(fw.Expectation(noisy, jax.random.normal), fw.Box(-6e3, 6e3))
    atoms, weights = np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)
    assert sol.converged and weights @ ripples(np, atoms[:, 0]) - LOWEST < sol.tol < 0.1


def three_moments(atoms, weights, targets):
    return jnp.sum((weights @ atoms ** np.arange(1, 4) - targets) ** 2)


@pytest.mark.parametrize("width", [1e5, 1e8])
@pytest.mark.parametrize("targets", [(1.0, 2.0, 5.0), (10.0, 200.0, 3000.0), (-2.0, 7.0, 1.0)])
def test_far_atoms_that_cancel_do_not_pass_for_an_exact_fit(targets, width):
    sol = fw.minimize(three_moments, fw.Box(-width, width), args=(np.array(targets),))
    assert sol.status in (fw.Status.CONVERGED, fw.Status.PRECISION_LIMIT) and sol.value < 1e-9


@pytest.mark.parametrize("width", [1e4, 1e6])
def test_a_fit_grows_from_one_atom_though_h_is_least_far_away(width):
    sol = fw.minimize(moment_error, fw.Box(-width, width), args=(np.array([0.0, 1.0, 0.0, 3.0]),))
    assert sol.converged and sol.value < 1e-9


def odd_moments(atoms, weights, origin):
    return jnp.sum((weights @ (atoms - 3 * origin) ** np.array([1, 3]) - np.array([1, 5])) ** 2)


@pytest.mark.parametrize("width", [1e5, 1e8])
def test_a_poor_fit_is_not_converged_where_nothing_points_to_the_answer(width):
    sol = fw.minimize(odd_moments, fw.Box(-width, width), args=(np.array(width / 10),))
    assert sol.value < 1e-6 or not sol.converged


def test_a_measure_on_far_atoms_that_cancel_does_not_set_its_own_tolerance():
    far = fw.Measure([[-1e8], [1e8], [100.0]], [0.25, 0.25, 0.5])
    problem = fw.Problem(odd_moments, fw.Box(-1e8, 1e8), args=(np.array(0.0),))
    state = fw.FullyCorrective().init(problem, far)
    assert state.status != fw.Status.CONVERGED and state.tol < state.value


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_far_atoms_that_cancel_deceive_neither_a_constrained_solve_nor_a_traced_one(traced):
    box, targets = fw.Box(-1e8, 1e8), np.array([1.0, 2.0, 5.0])
    if traced:
        solver = fw.FullyCorrective(max_atoms=16)
        sol = jax.jit(lambda m: fw.minimize(three_moments, box, solver, args=(m,)))(targets)
        assert sol.status == fw.minimize(three_moments, box, solver, args=(targets,)).status
    else:
        positive = fw.Moment(lambda x: x, lower=0)
        sol = fw.minimize(three_moments, box, args=(targets,), constraints=[positive])
    assert sol.value < 1e-6 or not sol.converged


def fourth_power(atoms, weights, origin, unit):
    return weights @ ((atoms[:, 0] - origin) / unit) ** 4


@pytest.mark.parametrize(
    ("origin", "unit", "width"), [(1e4, 1.0, 4e4), (1e4, 1.0, np.inf), (0.0, 1e-3, 1e3)]
)
def test_atoms_that_are_close_for_their_place_still_set_the_tolerance(origin, unit, width):
    """The least kurtosis is one more than the squared skewness."""
    moments = fw.Moment(lambda x: ((x - origin) / unit) ** np.arange(1, 4), [0, 1, 1], [0, 1, 1])
    args = np.array(origin), np.array(unit)
    narrow, wide = (
        fw.minimize(fourth_power, box, args=args, constraints=[moments])
        for box in (fw.Box(origin - 10 * unit, origin + 10 * unit), fw.Box(-width, width))
    )
    assert wide.converged and wide.value == pytest.approx(2, abs=1e-6)
    assert wide.tol < 10 * narrow.tol < 1e-3


@pytest.mark.parametrize("width", [4e4, np.inf])
def test_an_answer_within_tol_converges_although_the_solve_stalls_on_a_stricter_aim(width):
    mean, args = fw.Moment(lambda x: x, lower=1e4 + 1), (np.array(1e4), np.array(1.0))
    sol = fw.minimize(fourth_power, fw.Box(-width, width), args=args, constraints=[mean])
    assert sol.converged and sol.gap <= sol.tol < 1e-6 and sol.value == pytest.approx(1, abs=1e-9)
