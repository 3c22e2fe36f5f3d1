"""A dict of domains, against closed forms and SciPy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import logsumexp

import fwprob as fw

LINES = {"nu": fw.Box(-2, 2), "mu": fw.Box(-3, 3)}
FIELDS = "atoms", "weights"


def springs(atoms, weights, stiffness):
    """Each measure is drawn to its own point, and their means to each other."""
    x, y, w, v = atoms["mu"][:, 0], atoms["nu"][:, 0], weights["mu"], weights["nu"]
    return w @ (x - 1) ** 2 + v @ (y + 1) ** 2 + stiffness * (w @ x - v @ y) ** 2


def place(stiffness):
    return 1 / (1 + 2 * stiffness)


def least(stiffness):
    return 4 * stiffness * place(stiffness)


@pytest.fixture(scope="module")
def sol():
    return fw.minimize(springs, LINES, args=(3.0,))


def test_two_coupled_measures_reach_the_closed_form(sol):
    assert sol.converged and sol.value == pytest.approx(least(3.0), abs=1e-9)
    np.testing.assert_allclose(sol.measure["mu"].atoms, [[place(3.0)]], atol=1e-6)
    np.testing.assert_allclose(sol.measure["nu"].atoms, [[-place(3.0)]], atol=1e-6)
    assert len(sol.multipliers) == 0 and "not convex" not in repr(sol)


def test_the_summaries_name_each_measure(sol):
    frame = sol.to_frame()
    assert list(frame) == ["measure", "x", "weight"]
    assert frame.groupby("measure").weight.sum().to_dict() == {"mu": 1, "nu": 1}
    assert "mu: Measure" in repr(sol) and "atoms of nu" in sol._repr_html_()


def test_pictures_show_each_measure(sol):
    for ax in (fw.plot.measure(sol), fw.plot.cdf(sol)):
        assert sorted(text.get_text() for text in ax.get_legend().get_texts()) == ["mu", "nu"]
    ax = fw.plot.influence(springs, sol, {"nu": LINES["nu"]}, args=(3.0,))
    x, h = ax.lines[1].get_data()
    np.testing.assert_allclose(h, (x + place(3.0)) ** 2, atol=1e-6)


def test_two_populations_that_crowd_each_other_agree_with_cvxpy():
    centres, grid = np.linspace(-1, 1, 7), np.linspace(-1, 1, 401)

    def total(xp, x, w, y, v, squares):
        first, second = (xp.exp(-8 * (centres[:, None] - z) ** 2) @ u for z, u in ((x, w), (y, v)))
        return w @ (x - 0.2) ** 2 + v @ (y + 0.1) ** 2 + squares(first + second) + squares(first)

    def crowds(a, w):
        arrays = a["mu"][:, 0], w["mu"], a["nu"][:, 0], w["nu"]
        return total(jnp, *arrays, lambda load: load @ load)

    w, v = cp.Variable(len(grid), nonneg=True), cp.Variable(len(grid), nonneg=True)
    cost = cp.Minimize(total(np, grid, w, grid, v, cp.sum_squares))
    on_grid = cp.Problem(cost, [cp.sum(w) == 1, cp.sum(v) == 1]).solve(cp.CLARABEL)
    sol = fw.minimize(crowds, dict.fromkeys(LINES, fw.Box(-1, 1)))
    assert sol.converged and on_grid - 5e-5 < sol.value < on_grid + 1e-7


def test_constraints_that_cannot_be_met_take_no_mass_from_a_measure():
    beyond = fw.Moment({"nu": lambda y: y}, lower=2.5)
    sol = fw.minimize(springs, LINES, args=(3.0,), constraints=[beyond])
    assert sol.status == fw.Status.INFEASIBLE and sol.violation == pytest.approx(0.5)


def test_a_start_that_is_not_solved_has_the_value_of_its_measures():
    start = fw.minimize(springs, LINES, args=(3.0,), max_steps=0)
    atoms, weights = ({k: getattr(m, x) for k, m in start.measure.items()} for x in FIELDS)
    assert start.value == pytest.approx(float(springs(atoms, weights, 3.0)), rel=1e-12)


def test_the_gap_of_given_measures_is_the_sum_of_their_own():
    given = {"mu": fw.Measure([1.0], [1.0]), "nu": fw.Measure([-1.0], [1.0])}
    h = fw.influence(springs, given, args=(0.25,))
    x = np.linspace(-2, 2, 9)
    np.testing.assert_allclose(h["mu"](x), (x - 1) ** 2 + (x - 1), atol=1e-12)
    np.testing.assert_allclose(h["nu"](x), (x + 1) ** 2 - (x + 1), atol=1e-12)
    found = fw.certify(springs, given, LINES, args=(0.25,))
    assert found.value == pytest.approx(1) and 1 - least(0.25) - 1e-9 <= found.gap <= 0.5 + 1e-9
    assert fw.minimize(springs, LINES, args=(0.25,), init=found.restart).converged


def test_a_moment_may_tie_the_measures():
    apart = fw.Moment({"mu": lambda x: x, "nu": lambda y: -y}, lower=1)
    sol = fw.minimize(springs, LINES, args=(3.0,), constraints=[apart])
    assert sol.converged and sol.value == pytest.approx(3.5, abs=1e-8)
    np.testing.assert_allclose(sol.multipliers, [-5], rtol=1e-5)


def test_an_energy_distance_is_convex_only_at_equal_masses():
    grids = {"mu": np.linspace(0, 1, 7), "nu": np.linspace(0.2, 1.5, 9)}

    def energy(x, w, y, v):
        z, u = jnp.append(x, y), jnp.append(w, -v)
        return -u @ abs(z[:, None] - z) @ u + w @ jnp.cos(5 * x) + v @ (y - 1.2) ** 2

    sol = fw.minimize(
        lambda a, w: energy(a["mu"][:, 0], w["mu"], a["nu"][:, 0], w["nu"]),
        {key: fw.Points(grid) for key, grid in grids.items()},
    )
    value = jax.jit(jax.value_and_grad(lambda z: energy(grids["mu"], z[:7], grids["nu"], z[7:])))
    totals = scipy.optimize.LinearConstraint(np.repeat(np.eye(2), [7, 9], axis=1), 1, 1)
    options = {"bounds": [(0, 1)] * 16, "constraints": totals, "tol": 1e-13, "method": "SLSQP"}
    truth = scipy.optimize.minimize(value, np.full(16, 1 / 8), jac=True, **options).fun
    assert sol.converged and sol.value == pytest.approx(truth, abs=1e-8)
    assert sol.steps < 10 and np.isfinite(sol.confidence_interval()[0])


def test_uncoupled_likelihoods_on_other_domains_give_their_own_optima():
    rng = np.random.default_rng(0)
    y, angles = rng.normal(size=60) + rng.choice([-2, 2], 60), rng.vonmises(np.pi, 1, 60)

    def line(atoms, weights):
        return -logsumexp(jnp.log(weights) - (y[:, None] - atoms[:, 0]) ** 2 / 2, axis=1).mean()

    def circle(atoms, weights):
        return -jnp.log(jnp.exp(4 * jnp.cos(angles[:, None] - atoms["at"][:, 0])) @ weights).mean()

    domains = {"a": fw.Box(-6, 6), "b": fw.Product(at=fw.Periodic(-np.pi, np.pi))}
    both = fw.minimize(lambda x, w: line(x["a"], w["a"]) + circle(x["b"], w["b"]), domains)
    alone = fw.minimize(line, domains["a"]), fw.minimize(circle, domains["b"])
    assert both.converged and both.value == pytest.approx(sum(s.value for s in alone), abs=1e-7)
    np.testing.assert_allclose(both.measure["a"].atoms, alone[0].measure.atoms, atol=1e-3)
    np.testing.assert_allclose(both.measure["b"].weights, alone[1].measure.weights, atol=1e-3)


def test_the_solution_can_be_differentiated():
    def mean(stiffness):
        return fw.minimize(springs, LINES, args=(stiffness,)).measure["mu"].mean()[0]

    assert jax.grad(mean)(3.0) == pytest.approx(-2 * place(3.0) ** 2, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"init": fw.Measure([0.0], [1.0])}, "init must be a dict with the keys"),
        ({"init": dict.fromkeys(LINES, fw.Measure([2.5], [1.0]))}, "{'nu': .2.5.}, outside"),
        ({"constraints": [fw.Moment(lambda x: x, upper=0)]}, "Write a Moment's g as a dict"),
        ({"signed": True}, "Each is a probability measure"),
    ],
)
def test_a_mistake_names_its_cure(options, words):
    with pytest.raises(ValueError, match=words):
        fw.minimize(springs, LINES, args=(3.0,), **options)


def test_an_objective_that_expects_arrays_is_told_of_the_dicts():
    with pytest.raises(fw.ObjectiveError, match=r"dicts with the keys \['nu', 'mu'\]"):
        fw.minimize(lambda atoms, weights: weights @ atoms[:, 0], LINES)


def test_one_measures_weights_on_anothers_atoms_are_refused():
    def crossed(atoms, weights):
        return weights["mu"] @ ((atoms["mu"][:, 0] - 1) ** 2 + atoms["nu"][:, 0] ** 2)

    with pytest.raises(fw.ObjectiveError, match="Pair atoms"):
        fw.Problem(crossed, LINES)


def two_bowls(atoms, weights):
    x, y = atoms["x"][:, 0], atoms["y"][:, 0]
    return weights["x"] @ (x - 0.3) ** 2 + weights["y"] @ (y - 1) ** 4


def test_the_atoms_of_one_measure_add_nothing_to_another_on_a_wide_domain():
    sol = fw.minimize(two_bowls, {"x": fw.Box(0, 1), "y": fw.Box(0, 1e8)})
    assert sol.converged and sol.value < 1e-9


def test_what_they_do_add_counts_in_the_gap():
    sol = fw.minimize(two_bowls, {"x": fw.Box(0, 1), "y": fw.Box(0, 1e15)}, tol=1e-6, max_steps=5)
    assert not sol.converged and 1e-6 < sol.value <= sol.gap
