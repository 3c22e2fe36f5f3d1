"""`Particles` against the flow written out by hand, and against known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fwprob as fw
from benchmarks.traffic import as_on_an_accelerator, counting_traffic

LINE = fw.Box(-2, 2)


def two_wells(x):
    """The deeper is at 1, where it is 0."""
    return (x**2 - 1) ** 2 + (x - 1) ** 2 / 8


def potential(atoms, weights, size):
    x = atoms[:, 0]
    return size * weights @ two_wells(x) + (weights @ x - 1) ** 2


def by_hand(x, weights, size, rate, momentum, iterations):
    """Euler's method with a heavy ball, in units of the line's length."""
    velocity = np.zeros((2, len(x)))
    for k in range(iterations):
        pull = 2 * (weights @ x - 1)
        g, slope = size * two_wells(x) + pull * x, size * (4 * x * (x**2 - 1) + (x - 1) / 4) + pull
        velocity = momentum * velocity + [4 * slope, g - weights @ g]
        x, weights = x - 4 * rate(k) * velocity[0], weights * np.exp(-rate(k) * velocity[1])
        weights /= weights.sum()
    return x, weights


def test_the_plain_flow_keeps_its_schedule_and_each_particles_momentum_from_step_to_step():
    x, weights = np.array([-0.9, 0.3, 1.6]), np.array([1.01e-14, 0.7, 0.3])
    schedule = optax.linear_schedule(2e-4, 2e-5, 200)
    solver = fw.Particles(4, optax.sgd(schedule, momentum=0.95), insert=False)
    sol = fw.minimize(
        potential, LINE, solver, args=(0.3,), init=fw.Measure(x, weights), max_steps=2
    )
    x, weights = by_hand(x, weights, 0.3, lambda k: 2e-4 - 9e-7 * k, 0.95, 200)
    assert weights[0] < 1e-14, "The first dies, so the others change slots."
    np.testing.assert_allclose(np.sort(sol.measure.atoms[:, 0]), np.sort(x[1:]), rtol=1e-5)
    np.testing.assert_allclose(np.sort(sol.measure.weights), np.sort(weights[1:]), rtol=1e-5)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(1e-3)], ids=["default", "sgd"])
def test_births_free_particles_that_the_plain_flow_leaves_in_the_wrong_well(optimizer):
    def solved(insert):
        solver, init = (
            fw.Particles(4, optimizer, insert=insert),
            fw.Measure([-1.2, -1, -0.9, -0.7], np.ones(4)),
        )
        return fw.minimize(potential, LINE, solver, args=(4.0,), init=init, tol=1e-6)

    trapped, freed = solved(False), solved(True)
    assert not trapped.converged and trapped.gap > trapped.value > 1
    assert "insert=False" in trapped.message
    assert ("learning rate" in trapped.message) == (optimizer is not None)
    assert len(trapped.measure.weights) == 1, "Particles that have met are merged."
    assert freed.converged and freed.value < 1e-6


def test_a_particle_that_is_losing_its_mass_makes_room_for_a_birth():
    # The two lightest would be merged first, which raises J, and the flow is too slow to matter.
    costs = jnp.array([1.0, 2.0, 9.0, 0.0])
    solver, init = fw.Particles(3, optax.sgd(1e-9)), fw.Measure([0, 1, 2], [0.1, 0.2, 0.7])
    sol = fw.minimize(
        lambda x, w: w @ costs[x[:, 0].astype(int)], fw.Points(np.arange(4)), solver, init=init
    )
    assert sol.measure.atoms.max() == 3


def test_the_default_optimiser_finds_the_classical_design_from_as_many_particles_as_asked_for():
    model, domain = fw.objectives.OptimalDesign(lambda x: x ** jnp.arange(4)), fw.Box(-1, 1)
    start = fw.minimize(model, domain, fw.Particles(40), max_steps=0).measure
    assert start.weights.min() == pytest.approx(1 / 40)
    sol = fw.minimize(model, domain, fw.Particles(40))
    assert sol.converged
    known = [-1, -(5**-0.5), 5**-0.5, 1]
    np.testing.assert_allclose(np.sort(sol.measure.atoms[:, 0]), known, atol=1e-4)
    np.testing.assert_allclose(sol.measure.weights, 0.25, atol=1e-6)


@pytest.mark.parametrize(
    "solver", [fw.Particles(3), fw.FullyCorrective(max_atoms=3)], ids=["Particles", "default"]
)
def test_there_need_be_no_more_atoms_than_the_objective_needs(solver):
    def d_criterion(atoms, weights):
        regressors = atoms ** jnp.arange(3)
        return -jnp.linalg.slogdet(regressors.T * weights @ regressors)[1]

    sol = fw.minimize(d_criterion, fw.Box(-1, 1), solver)
    assert sol.converged and sol.value == pytest.approx(np.log(27 / 4))


def test_a_particle_that_is_born_on_a_jump_does_not_slide_off_it():
    def payoff(atoms, weights):
        return 2 * (weights @ atoms[:, 0]) ** 2 - weights @ (atoms[:, 0] >= 0.9)

    sol = fw.minimize(payoff, fw.Box(0, 1), fw.Particles(20, optax.adam(0.01)), tol=1e-3)
    assert sol.converged and sol.value == pytest.approx(-1 / (8 * 0.9**2), abs=1e-3)


def test_a_step_that_would_make_the_objective_infinite_is_shortened():
    def walled(atoms, weights):
        return ((mean := weights @ atoms[:, 0]) - 1) ** 4 + jnp.where(mean < 0.2, jnp.inf, 0)

    solver = fw.Particles(2, optax.sgd(0.17), insert=False)
    sol = fw.minimize(walled, fw.Box(0, 2), solver, init=fw.Measure([1.9], [1]), max_steps=1)
    assert sol.measure.mean() == pytest.approx(1, abs=0.1)


def test_an_optimiser_may_hold_a_random_key():
    noisy = optax.noisy_sgd(1e-3, eta=1e-4, key=jax.random.key(0))
    sol = fw.minimize(potential, LINE, fw.Particles(4, noisy), args=(4.0,), max_steps=2, tol=0)
    assert sol.status == fw.Status.MAX_STEPS and sol.value < 1e-3


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.lookahead(optax.sgd(0.1), 2, 0.5), optax.MultiSteps(optax.sgd(0.1), 2)],
    ids=["lbfgs", "lookahead", "MultiSteps"],
)
def test_an_optimiser_that_cannot_follow_the_flow_is_refused_at_once(optimizer):
    with pytest.raises(TypeError, match="optimizer .* optax.adam"):
        fw.Particles(4, optimizer)


def test_on_an_accelerator_the_flow_of_a_step_is_one_call():
    problem, solver = fw.Problem(potential, LINE, args=(0.3,)), fw.Particles(4, optax.adam(1e-3))
    with as_on_an_accelerator():
        state = solver.init(problem)
        with counting_traffic() as traffic:
            solver.update(problem, state)
    assert traffic.round_trips < 30


@pytest.mark.slow
def test_the_flow_runs_under_jit():
    solver = fw.Particles(4, optax.sgd(1e-3, momentum=0.5))
    sol = jax.jit(lambda size: fw.minimize(potential, LINE, solver, args=(size,), tol=1e-6))(4.0)
    assert sol.converged and sol.value < 1e-6
