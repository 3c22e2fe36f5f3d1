"""Recursions that a user writes, in public names only."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw

from .problems import LINE, THREE_SPIKES_OPTIMUM, nll, three_spikes

UNIT = fw.Box(0, 1)


def missed_mean(atoms, weights, target=0.3):
    return (weights @ atoms[:, 0] - target) ** 2


class Pairwise(fw.Solver):
    def update(self, problem, state):
        mu = state.with_atoms(state.minima.lowest())
        h = self.influence(problem, state, mu.atoms)
        best, worst = jnp.argmin(h), jnp.argmax(jnp.where(mu.weights > 0, h, -jnp.inf))
        weights = jnp.asarray(mu.weights).at[worst].set(0).at[best].add(mu.weights[worst])
        return self.line_search(problem, state, mu, weights)


class Corrective(fw.Solver):
    count: int

    def update(self, problem, state):
        return self.reweight(problem, state, state.with_atoms(state.minima.lowest(self.count)))


class Averaging(fw.Solver):
    def __init__(self):
        """Sets none of the fields that it inherits."""

    def update(self, problem, state):
        mu, eta = state.measure, 1 / (state.steps + 2)
        atoms = np.vstack([mu.atoms, state.minima.lowest()])
        return fw.Measure(atoms, np.append((1 - eta) * np.asarray(mu.weights), eta))


def test_a_corrective_recursion_finds_the_known_optimum():
    sol = fw.minimize(nll, LINE, Corrective(5), args=(three_spikes(),), tol=1e-7)
    assert sol.converged and sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=1e-7)
    assert len(sol.history.gap) == sol.steps > 1


def test_a_recursion_on_plain_measures_is_the_recursion_written_out():
    mean, values = 0.9, []
    for k in range(6):
        mean += ((mean < 0.3001) - mean) / (k + 2)
        values.append((mean - 0.3001) ** 2)
    options = {"args": (0.3001,), "init": fw.Measure([0.9], [1]), "max_steps": 6}
    sol = fw.minimize(missed_mean, UNIT, Averaging(), **options)
    np.testing.assert_allclose(sol.history.value, values)


def test_one_recursion_takes_the_same_path_eagerly_and_under_a_trace():
    def solve(target):
        options = {"args": (target,), "init": fw.Measure([0.0], [1]), "tol": 1e-7, "max_steps": 9}
        return fw.minimize(missed_mean, fw.Points([0, 1]), Pairwise(max_atoms=2), **options)

    eager, traced = solve(0.3), jax.jit(solve)(0.3).trim()
    assert eager.converged and (traced.status, traced.steps) == (eager.status, eager.steps)
    np.testing.assert_allclose(traced.history.gap, eager.history.gap, atol=1e-14)
    np.testing.assert_allclose(eager.measure.weights, [0.7, 0.3], atol=1e-7)


def test_a_problem_passes_through_a_transformation():
    solver, problem = Corrective(1, max_atoms=2), fw.Problem(missed_mean, fw.Points([0, 1]))
    state = eqx.filter_jit(solver.step)(problem, solver.init(problem, fw.Measure([0], [1])))
    assert state.value < 1e-20 and solver.step(problem, state).steps == 2


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda state: state, "must be a Measure"),
        (lambda state: fw.Measure([2.0], [1]), r"atoms\[0\] is \[2.0\], outside the domain"),
        (lambda state: fw.Measure([[0, 0]], [1]), "2 coordinates"),
        (lambda state: fw.Measure(np.linspace(0, 1, 99), np.ones(99)), "is 99. Add fewer"),
    ],
)
def test_a_faulty_update_fails_and_keeps_the_start(result, message):
    class Faulty(fw.Solver):
        def update(self, problem, state):
            return result(state)

    sol = fw.minimize(missed_mean, UNIT, Faulty())
    assert sol.status == fw.Status.FAILED and np.isfinite(sol.value)
    with pytest.raises((TypeError, ValueError), match=message):
        problem = fw.Problem(missed_mean, UNIT)
        Faulty().step(problem, Faulty().init(problem))


def test_an_update_needs_no_module_of_its_own():
    source = "lambda self, problem, state: fw.Measure([2.0], [1])"

    class Evaluated(fw.Solver):
        update = eval(source, {"fw": fw})

    assert "outside the domain" in fw.minimize(missed_mean, UNIT, Evaluated()).message


def test_a_recursion_that_reweights_meets_constraints():
    """Markov's bound: the most mass at 4 or beyond, for a mean of 1."""
    mean = fw.Moment(lambda x: x, 1, 1)
    sol = fw.minimize(
        lambda x, w: -w @ (x[:, 0] >= 4), fw.Box(0, 9), Corrective(2), constraints=[mean]
    )
    assert sol.converged and sol.value == pytest.approx(-1 / 4, abs=1e-7)
    assert abs(sol.multipliers[0]) == pytest.approx(1 / 4, abs=1e-6)


def test_a_recursion_that_reweights_finds_a_conflict():
    mean = fw.Moment(lambda x: [x, x**2], [0.5, 0], [0.5, 0.2])
    assert (
        fw.minimize(missed_mean, UNIT, Corrective(2), constraints=[mean]).status
        == fw.Status.INFEASIBLE
    )


def test_a_recursion_that_does_not_reweight_is_refused_under_constraints():
    with pytest.raises(ValueError, match="must return what self.reweight"):
        fw.minimize(missed_mean, UNIT, Averaging(), constraints=[fw.Moment(lambda x: x, 0.6)])


def test_a_problem_is_linearised_at_any_measure():
    at = fw.Problem(missed_mean, UNIT).linearize(fw.Measure([0.2, 1.0], [1, 1]))
    x = np.array([0.0, 0.25, 1.0])
    assert at.value == pytest.approx(0.3**2)
    np.testing.assert_allclose(at.influence(x), 2 * 0.3 * (x - 0.6))
    np.testing.assert_allclose(at.slope(x), np.full((3, 1), 2 * 0.3))


def test_a_problem_takes_new_args_and_keeps_its_old_ones():
    solver, first = fw.FullyCorrective(), fw.Problem(missed_mean, UNIT, args=(0.3,))
    second = first.with_args(0.8)
    for problem, target in (second, 0.8), (first, 0.3):
        state = solver.step(problem, solver.make_room(problem, solver.init(problem)))
        assert state.measure.mean() == pytest.approx(target, abs=1e-6)
    with pytest.raises(fw.ObjectiveError, match="not finite"):
        first.with_args(1e200)
    with pytest.raises(TypeError, match="not as many"):
        first.with_args(0.1, 0.2)
