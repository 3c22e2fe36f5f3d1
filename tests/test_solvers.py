import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from fwprob._numerics.lbfgs import Memory
from fwprob._numerics.simplex_qp import simplex_qp

from .problems import LINE, THREE_SPIKES_OPTIMUM, mixture_h, nll, three_spikes

Y = three_spikes()
UNIT = fw.Box(0.0, 1.0)


def collisions(atoms, weights):
    return weights @ (atoms == atoms.T) @ weights


def test_frank_wolfe_attains_the_rate_of_theorem_1():
    # On many points, k atoms leave an error of at least 1/k. In h, 2 μ{x} and 2 ‖μ‖² give L = 3.
    smoothness, diameter, k = 3, 2, np.arange(1, 61)
    options = {"init": fw.Measure([0], [1]), "tol": 0, "max_steps": 60}
    sol = fw.minimize(collisions, fw.Points(np.arange(1000)), fw.FrankWolfe(), **options)
    errors = sol.history.value - 1 / 1000
    assert (errors <= 2 * smoothness * diameter**2 / (k + 2)).all()
    assert np.polyfit(np.log(k[9:]), np.log(errors[9:]), 1)[0] == pytest.approx(-1, abs=0.05)
    assert (sol.history.gap >= errors).all()


@pytest.mark.parametrize(
    ("step", "eta"),
    [
        (None, lambda k: 2 / (k + 2)),
        (0.1, lambda k: 0.1),
        (optax.exponential_decay(0.5, 1, 0.5), lambda k: 0.5 ** (k + 1)),
    ],
)
def test_frank_wolfe_is_the_recursion_written_out(step, eta):
    target, mean, values = 1 / np.pi, 0.9, []
    for k in range(12):
        mean += eta(k) * ((mean < target) - mean)
        values.append((mean - target) ** 2)
    sol = fw.minimize(
        lambda x, w: (w @ x[:, 0] - target) ** 2,
        UNIT,
        fw.FrankWolfe(step),
        init=fw.Measure([0.9], [1]),
        max_steps=12,
    )
    np.testing.assert_allclose(sol.history.value, values, rtol=1e-5)
    assert sol.value == sol.history.value.min()


def test_line_search_descends_and_the_capacity_grows():
    sol = fw.minimize(nll, LINE, fw.FrankWolfe("line_search"), args=(Y[:200],), max_steps=90)
    best = fw.minimize(nll, LINE, args=(Y[:200],))
    assert (np.diff(sol.history.value) <= 1e-14).all() and sol.history.num_atoms[-1] > 64
    errors = sol.history.value - best.value
    assert (errors > 0).all() and (errors <= sol.history.gap).all() and errors[-1] < errors[9] / 4


def test_frank_wolfe_never_steps_to_a_singular_design():
    def d_criterion(atoms, weights):
        f = atoms ** jnp.arange(3)
        return -jnp.linalg.slogdet(f.T @ (weights[:, None] * f))[1]

    sol = fw.minimize(d_criterion, fw.Box(-1, 1), fw.FrankWolfe(), max_steps=60)
    assert sol.history.value.max() < 10 and sol.value == pytest.approx(np.log(27 / 4), abs=0.01)


@pytest.mark.parametrize("settings", [{}, {"max_insert": 1, "prune": False}])
def test_without_sliding(settings):
    sol = fw.minimize(nll, LINE, fw.FullyCorrective(slide=False, **settings), args=(Y,), tol=1e-7)
    assert sol.converged and sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=1e-7)
    assert (np.diff(sol.history.value) <= 1e-13).all()


@pytest.mark.slow
def test_algorithm_1_adds_one_atom_and_forgets_none():
    solver = fw.FullyCorrective(slide=False, max_insert=1, prune=False, max_atoms=32)
    problem = fw.Problem(nll, LINE, args=(Y,))
    state = solver.init(problem, fw.Measure([0, 9], [1, 1]))
    step = jax.jit(lambda state: solver.step(problem, state))
    for size in range(2, 10):
        expected = {*state.atoms[:size, 0].tolist(), state.minima.points[0, 0].item()}
        state = step(state)
        assert (
            set(np.asarray(state.atoms)[state.live, 0].tolist()) == expected
            and len(expected) == size + 1
        )


@given(seed=st.integers(0, 10**6), rank=st.integers(0, 8))
def test_the_quadratic_subproblem_matches_scipy(seed, rank):
    rng = np.random.default_rng(seed)
    root, gradient, start = (
        rng.normal(size=(8, rank)),
        rng.normal(size=8),
        rng.dirichlet(np.ones(8)),
    )

    def model(x):
        return gradient @ (x - start) + np.sum(((x - start) @ root) ** 2) / 2

    on_simplex = scipy.optimize.LinearConstraint(np.ones(8), 1, 1)
    theirs = scipy.optimize.minimize(
        model, start, bounds=[(0, 1)] * 8, constraints=on_simplex, tol=1e-13
    )
    for solve in (simplex_qp, jax.jit(simplex_qp)):
        with np.errstate(all="ignore"):
            ours = np.asarray(solve(root @ root.T, gradient, start, np.ones(8, bool)))
        assert ours.min() >= 0 and ours.sum() == pytest.approx(1, abs=1e-13)
        assert model(ours) <= theirs.fun + 1e-9


@pytest.mark.parametrize("step", [0, 1.5, -0.1, "newton", optax.constant_schedule(3.0)])
def test_a_bad_step_is_refused(step):
    with pytest.raises(ValueError, match="step must"):
        fw.FrankWolfe(step)


@pytest.mark.parametrize("structured", [False, True])
def test_algorithm_1_among_many_atoms(structured):
    objective, args = (fw.objectives.GaussianMixture(Y), ()) if structured else (nll, (Y,))
    solver = fw.FullyCorrective(slide=False, max_insert=1, prune=False)
    start = fw.Measure(np.linspace(-4, 14, 100), np.ones(100))
    sol = fw.minimize(objective, LINE, solver, args=args, init=start, tol=1e-6, max_steps=60)
    assert sol.converged and sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=1e-6)


@pytest.mark.parametrize("size", [10, 100])
def test_each_step_of_algorithm_1_is_exact_whatever_the_capacity(size):
    solver = fw.FullyCorrective(slide=False, max_insert=1, prune=False)
    problem = fw.Problem(fw.objectives.GaussianMixture(Y), LINE, tol=1e-9)
    state = solver.init(problem, fw.Measure(np.linspace(-4, 14, size), np.ones(size)))
    for _ in range(4):
        state = solver.step(problem, solver.make_room(problem, state))
        assert mixture_h(Y, state.measure, state.atoms[:, 0]).min() > -1e-9


@pytest.mark.slow
def test_algorithm_1_balances_more_atoms_than_newtons_method_sees():
    y = 3 * np.random.default_rng(0).normal(size=(600, 4))
    model = fw.objectives.GaussianMixture(y, 0.7)
    solver = fw.FullyCorrective(slide=False, max_insert=1, prune=False)
    start = fw.Measure(y, np.ones(600))
    sol = fw.minimize(model, model.domain(), solver, init=start, max_steps=70)
    atoms, weights = np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)
    kernel = np.exp(-np.sum((y[:, None] - np.vstack([atoms, y])) ** 2, axis=2) / (2 * 0.7**2))
    h = 1 - np.mean(kernel / (kernel[:, : len(atoms)] @ weights)[:, None], axis=0)
    assert len(weights) > 240 and (np.diff(sol.history.value) < 0).all()
    assert h.min() > -0.05 * sol.gap  # On the support, and on the emptied atoms of the start.


@given(seed=st.integers(0, 10**6), pairs=st.integers(0, 40))
def test_the_compact_inverse_hessian_is_the_bfgs_recursion(seed, pairs):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(30, 20)), rng.normal(size=20)
    memory, kept = Memory.empty(20), []
    for move in rng.normal(size=(pairs, 20)):
        convex = rng.random() < 0.9
        change = root.T @ root @ move * (1 if convex else -1)
        memory, kept = memory.after(move, change), kept + [(move, change)] * convex
    inverse = np.eye(20) * (np.dot(*kept[-1]) / np.sum(kept[-1][1] ** 2) if kept else 1)
    for move, change in kept[-15:]:
        left = np.eye(20) - np.outer(move, change) / (move @ change)
        inverse = left @ inverse @ left.T + np.outer(move, move) / (move @ change)
    np.testing.assert_allclose(memory.times_inverse(gradient), inverse @ gradient, atol=1e-10)
