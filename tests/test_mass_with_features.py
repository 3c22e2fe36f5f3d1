"""Measures of any mass, under constraints, with other solvers, and in `certify` and `jax.grad`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import fwprob as fw
from benchmarks.trust import masses, verdicts

from .test_free_mass import ANY, HEIGHTS, PLACES, SIGNAL, TIMES, UNIT, blur, misfit, scanned_gap

ARGS = SIGNAL, 1.0


def linear(atoms, weights, offset):
    return weights @ (offset - atoms[:, 0])


def squares(lower=None, upper=None):
    return [fw.Moment(lambda x: 0.25 + x**2, lower, upper)]


@pytest.mark.parametrize("mass", [(0, 40), (0, 100), (70, 100), 50])
def test_a_certificate_has_the_scanned_gap(mass):
    mu = fw.Measure([0.2, 0.6], np.full(2, np.mean(mass) / 2), normalize=False)
    found = fw.certify(misfit, mu, UNIT, args=ARGS, mass=mass, prove=True)
    gap = scanned_gap(mu, *ARGS, *np.broadcast_to(mass, 2))
    assert found.gap == pytest.approx(gap, rel=1e-6)
    assert found.proved and gap <= found.gap_bound <= 1.001 * gap
    assert found.restart.mass == pytest.approx(mu.mass, rel=1e-2)


def test_a_certificate_needs_an_allowed_mass():
    found = fw.certify(misfit, fw.Measure(PLACES, HEIGHTS, False), UNIT, args=ARGS, mass=(0, 50))
    assert found.gap == np.inf and found.violation == pytest.approx(10)
    assert found.value == pytest.approx(60)
    nothing = fw.Measure([0.5], [0], normalize=False)
    assert fw.certify(misfit, nothing, UNIT, args=(SIGNAL, 1e4), mass=ANY).gap < 1e-50


@pytest.mark.parametrize("heights", [HEIGHTS / 2, 0 * HEIGHTS])
def test_the_influence_is_the_derivative_in_added_mass(heights):
    g = fw.influence(misfit, fw.Measure(PLACES, heights, normalize=False), args=ARGS, mass=ANY)
    x, residual = np.array([0.1, 0.45]), blur(PLACES) @ heights - SIGNAL
    np.testing.assert_allclose(g(x), residual @ blur(x) + 1)
    slopes = residual @ (blur(x) * (TIMES[:, None] - x)) / 0.05**2
    np.testing.assert_allclose(g.with_slope(x)[1][:, 0], slopes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(400_000, 400_008))
def test_generated_constraints_agree_with_a_linear_programme(seed):
    case = masses.case(np.random.default_rng(seed), fit=1.0 * (seed % 2))
    assert verdicts.verdict_on(case, case.solve(), False).outcome in verdicts.RIGHT


@pytest.mark.parametrize("bound", [1e-20, 3.0, 1e20])
def test_a_moment_is_an_integral_and_its_multiplier_a_rate(bound):
    """x / (1/4 + x²) is greatest at 1/2, where it is 1."""
    sol = fw.minimize(linear, UNIT, args=(0.0,), mass=ANY, constraints=squares(upper=bound))
    assert sol.converged and sol.value == pytest.approx(-bound, rel=1e-6, abs=0)
    assert sol.measure.mass == pytest.approx(2 * bound, rel=1e-3, abs=0)
    assert sol.multipliers[0] == pytest.approx(1, rel=1e-6)


def test_a_certificate_under_constraints_bounds_the_error():
    options = {"args": (0.0,), "mass": ANY, "constraints": squares(upper=3.0)}
    inside, outside = (fw.Measure([1.0], [w], normalize=False) for w in (2.0, 2.5))
    assert fw.certify(linear, inside, UNIT, **options).gap == pytest.approx(3 - 2, rel=1e-6)
    found = fw.certify(linear, outside, UNIT, **options)
    assert found.gap == np.inf and found.violation == pytest.approx(0.125)


def test_a_light_start_does_not_pass_for_an_answer():
    init = fw.Measure([0.5], [1e-9], normalize=False)
    options = {"args": (0.0,), "mass": ANY, "constraints": squares(upper=3.0)}
    sol = fw.minimize(linear, UNIT, init=init, tol=1e-3, **options)
    assert sol.converged and sol.value == pytest.approx(-3, abs=1e-3)


@pytest.mark.parametrize(
    ("offset", "mass", "lower", "upper", "outcome"),
    [
        (2.0, ANY, 1e15, None, 0.8e15),
        (2.0, (0, 1e15), 1e15, None, 0.8e15),
        (2.0, (0, 1e15), 2e15, None, fw.Status.INFEASIBLE),
        (2.0, (5, np.inf), None, 1, fw.Status.INFEASIBLE),
        (2.0, ANY, None, -1, fw.Status.INFEASIBLE),
        (2.0, ANY, 0, 1, 0.0),
        (2.0, ANY, None, 0, 0.0),
        (0.0, ANY, 1, None, fw.Status.UNBOUNDED),
    ],
)
def test_conflicts_and_extreme_masses_are_told_apart(offset, mass, lower, upper, outcome):
    sol = fw.minimize(linear, UNIT, args=(offset,), mass=mass, constraints=squares(lower, upper))
    if isinstance(outcome, fw.Status):
        assert sol.status == outcome
    else:
        assert sol.converged and sol.value == pytest.approx(outcome, rel=1e-6)


@pytest.mark.slow
def test_the_least_mass_within_a_misfit_is_a_penalised_fit():
    penalised = fw.minimize(misfit, UNIT, args=ARGS, mass=ANY).measure
    level = float(misfit(penalised.atoms, penalised.weights, SIGNAL, 0.0))
    near = fw.Constraint(lambda x, w: misfit(x, w, SIGNAL, 0.0), level)
    sol = fw.minimize(lambda x, w: w.sum(), UNIT, mass=ANY, constraints=[near])
    assert sol.converged and sol.value == pytest.approx(penalised.mass, rel=1e-6)
    assert sol.multipliers[0] == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_worst_case_of_linear_cases_agrees_with_scipy(unit):
    columns, target = np.random.default_rng(0).random((2, 6, 4))

    def error(atoms, weights, case, table, unit):
        row = case[0].astype(int)
        return case[1] * (weights @ atoms[:, row] / unit - table[row])

    cases = fw.Points([[row, sign] for row in range(4) for sign in (-1, 1)])
    worst, args = fw.WorstCase(error, cases), (jnp.asarray(target[0]), unit)
    sol = fw.minimize(worst, fw.Points(columns), args=args, mass=ANY)
    rows = np.column_stack([np.vstack([columns.T, -columns.T]), -np.ones(8)])
    least = scipy.optimize.linprog(np.eye(7)[-1], rows, np.append(target[0], -target[0])).fun
    assert least > 0.01 and sol.converged and sol.value == pytest.approx(least, rel=1e-6)


class Pairwise(fw.Solver):
    """It knows nothing of mass, and does not re-weight."""

    def update(self, problem, state):
        mu = state.with_atoms(state.minima.lowest())
        h = self.influence(problem, state, mu.atoms)
        worst = np.where(mu.weights > 0, h, -np.inf).argmax()
        step = mu.weights[worst] * (np.eye(len(h))[h.argmin()] - np.eye(len(h))[worst])
        return self.line_search(problem, state, mu, mu.weights + step)


SOLVERS = {
    "FrankWolfe": (fw.FrankWolfe(), 150.0),
    "line search": (fw.FrankWolfe("line_search"), 150.0),
    "own": (Pairwise(), 150.0),
    "Particles": (fw.Particles(12), 1e-5),
    "Adam": (fw.Particles(12, optax.adam(1e-2)), 150.0),
}


@pytest.mark.parametrize(
    ("name", "mass"),
    [
        ("FrankWolfe", (0, 40)),
        ("line search", ANY),
        ("own", (0, 100)),
        ("Particles", (0, 100)),
        ("Particles", (70, 100)),
        ("Particles", 50),
        ("Adam", (0, 40)),
    ],
)
def test_other_solvers_find_the_mass(name, mass):
    solver, tol = SOLVERS[name]
    sol = fw.minimize(misfit, UNIT, solver, args=ARGS, mass=mass, tol=tol)
    lower, upper = np.broadcast_to(mass, 2)
    upper = upper if upper < np.inf else 2 * sol.measure.mass
    assert sol.converged and scanned_gap(sol.measure, *ARGS, lower, upper) <= tol
    assert lower - 1e-9 <= sol.measure.mass <= upper + 1e-9


@pytest.mark.parametrize("name", ["line search", "Particles"])
def test_other_solvers_reach_and_leave_the_zero_measure(name):
    solver, tol = SOLVERS[name]
    zero = fw.minimize(misfit, UNIT, solver, args=(SIGNAL, 1e4), mass=(0, 100))
    assert zero.converged and zero.measure.mass == 0
    sol = fw.minimize(misfit, UNIT, solver, args=ARGS, mass=(0, 100), tol=tol, init=zero.measure)
    assert sol.converged and scanned_gap(sol.measure, *ARGS, 0, 100) <= tol


@pytest.mark.parametrize(
    ("mass", "most"),
    [(ANY, None), ((0, 40), None), pytest.param(ANY, 20.0, marks=pytest.mark.slow)],
)
def test_the_derivative_of_a_solution_agrees_with_differences(mass, most):
    def summary(t):
        held = squares(upper=most + t) if most else []
        args = SIGNAL + t * blur(0.32)[:, 0], 1 + t
        sol = fw.minimize(misfit, UNIT, args=args, mass=mass, constraints=held)
        x, w = sol.measure.atoms[:, 0], sol.measure.weights
        return jnp.array([sol.value, w.sum(), w @ x**3, sol.multipliers.sum()])

    differences = (summary(1e-2) - summary(-1e-2)) / 2e-2
    np.testing.assert_allclose(jax.jacfwd(summary)(0.0), differences, rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_the_value_at_the_zero_measure_has_a_derivative():
    def value(t):
        return fw.minimize(misfit, UNIT, args=(t * SIGNAL, 1e4 * t), mass=ANY).value

    assert jax.grad(value)(1.0) == pytest.approx(SIGNAL @ SIGNAL)


def test_a_sampled_solve_does_not_stop_at_far_too_heavy_a_start():
    """The tolerance grows with the upper bound, and the gap of such a start does not."""
    model = fw.Composite(lambda x, z: 1 + x[0], lambda integral, z: (integral - z) ** 2)
    noisy = fw.Expectation(model, lambda key: 1 + 0.3 * jax.random.normal(key))
    init = fw.Measure([0.0], [3.0], normalize=False)
    sol = fw.minimize(noisy, fw.Points([0, 1]), mass=(0, 3000), init=init)
    assert sol.converged and sol.measure.integrate(lambda x: 1 + x[0]) == pytest.approx(1, abs=0.05)


COLUMNS = np.random.default_rng(0).random((8, 4))


class LargestError(eqx.Module):
    tau: jax.Array | None = None

    def __call__(self, atoms, weights):
        errors = weights @ atoms - 100 * COLUMNS[:3].sum(axis=0)
        if self.tau is None:
            return abs(errors).max()
        return self.tau * (jax.nn.logsumexp(jnp.append(errors, -errors) / self.tau) - np.log(8))

    def smoothed(self, tau):
        return LargestError(tau)


@pytest.mark.slow
def test_a_kinked_constraint_far_from_the_start_agrees_with_scipy():
    held, y = [fw.Constraint(LargestError(), 10.0)], 100 * COLUMNS[:3].sum(axis=0)
    sol = fw.minimize(lambda x, w: w.sum(), fw.Points(COLUMNS), mass=ANY, constraints=held)
    rows = np.vstack([COLUMNS.T, -COLUMNS.T])
    least = scipy.optimize.linprog(np.ones(8), rows, np.append(y + 10, 10 - y)).fun
    assert sol.converged and sol.value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("mass", [(0, 100), (70, 100), ANY])
def test_a_proof_bounds_the_scanned_gap(mass):
    sol = fw.minimize(misfit, UNIT, args=ARGS, mass=mass, prove=True)
    upper = mass[1] if mass[1] < np.inf else 2 * sol.measure.mass
    assert sol.converged
    assert scanned_gap(sol.measure, *ARGS, mass[0], upper) <= sol.gap_bound <= sol.tol


@pytest.mark.slow
def test_a_regret_subtracts_the_least_value_over_every_mass():
    """The least values are −θ²/2, so the regret is (mass − θ)²/2."""
    cases = fw.WorstCase(
        lambda x, w, t: w.sum() ** 2 / 2 - t[0] * w.sum(), fw.Box(2, 6), regret=True
    )
    sol = fw.minimize(cases, fw.Points([0, 1]), mass=(0, 10))
    assert sol.converged and sol.value == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(("total", "end"), [(30.0, 30.0), (1e6, 100.0), (1e9, np.inf)])
def test_a_mass_that_moments_set_far_above_the_start_is_reached(total, end):
    """By Jensen's inequality, all of it lies at its mean."""
    held = fw.Moment(lambda x: [x**0, x], [total, 7 * total], [total, 7 * total])
    options = {"mass": (0, np.inf), "constraints": [held]}
    sol = fw.minimize(lambda x, w: w @ x[:, 0] ** 2, fw.Box(0, end), **options)
    assert sol.converged and sol.value == pytest.approx(49 * total)
