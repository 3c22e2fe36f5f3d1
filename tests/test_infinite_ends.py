"""Boxes with infinite ends: the answers on them, and mass that escapes along them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from benchmarks.trust.judges import mixture_gap
from fwprob.objectives import GaussianMixture, OptimalDesign, PoissonMixture

INF = np.inf
LINE, HALF_LINE, PLANE = fw.Box(-INF, INF), fw.Box(0, INF), fw.Box([-INF, -INF], INF)
RNG = np.random.default_rng(0)
Y = RNG.choice([-3.0, 0, 4], 40) + RNG.normal(size=40)


def npmle(atoms, weights, y, scale):
    return -jnp.log(jnp.exp(-0.5 * ((y[:, None] - atoms[:, 0]) / scale) ** 2) @ weights).mean()


def gap_on_a_grid(atoms, weights):
    grid = np.linspace(-10, 10, 2001)
    return mixture_gap(lambda x: -0.5 * (Y[:, None] - x) ** 2, grid, atoms, np.asarray(weights))


def blend(atoms, weights, shares, place):
    """A potential of any of these shapes, so that they all compile once."""
    x = atoms[:, 0]
    wells = -jnp.exp(-(x**2)) - 2 * jnp.exp(-100 * (x / place - 1) ** 2)
    shapes = [-x, jnp.exp(-abs(x) / place), 1 / (1 + abs(x)), jnp.cos(x), wells, (x - place) ** 2]
    return weights @ jnp.stack(shapes, axis=1) @ shares


LINEAR, EXPONENTIAL, RECIPROCAL, COSINE, TWO_WELLS, SQUARE = np.eye(6)


@pytest.mark.parametrize(("origin", "scale"), [(0, 1.0), (1e6, 1.0), (0, 1e-6), (-1e9, 1e6)])
def test_a_mixture_on_the_line_is_the_one_on_a_box(origin, scale):
    boxed = fw.minimize(npmle, fw.Box(Y.min(), Y.max()), args=(Y, 1.0))
    sol = fw.minimize(npmle, LINE, args=(origin + scale * Y, scale))
    atoms = (np.asarray(sol.measure.atoms) - origin) / scale
    assert sol.converged and gap_on_a_grid(atoms, sol.measure.weights) < 2e-7
    np.testing.assert_allclose(atoms, boxed.measure.atoms, atol=1e-4)


def test_a_ready_mixture_far_from_the_origin():
    sol = fw.minimize(GaussianMixture(Y + 1e6), HALF_LINE)
    atoms = np.asarray(sol.measure.atoms) - 1e6
    assert sol.converged and gap_on_a_grid(atoms, sol.measure.weights) < 2e-7


def test_rounding_error_is_not_taken_for_a_length():
    sol = fw.minimize(PoissonMixture(np.zeros(40), np.exp(Y / 2)), HALF_LINE)
    assert sol.converged and sol.measure.atoms.max() < 1e-12


def test_scarfs_bound_on_the_half_line():
    known = fw.Moment(lambda x: jnp.array([x[0], x[0] ** 2]), lower=[2, 5], upper=[2, 5])
    sol = fw.minimize(lambda a, w: -w @ jnp.maximum(a[:, 0] - 3, 0), HALF_LINE, constraints=[known])
    assert sol.converged and sol.value == pytest.approx((1 - 2**0.5) / 2, abs=1e-7)


@pytest.mark.parametrize(
    ("shape", "place"),
    [(LINEAR, 1.0), (EXPONENTIAL, 1.0), (EXPONENTIAL, 1e-6), (EXPONENTIAL, 1e6), (RECIPROCAL, 1.0)],
)
def test_mass_that_escapes_is_reported(shape, place):
    sol = fw.minimize(blend, HALF_LINE, args=(shape, place))
    assert sol.status == fw.Status.ESCAPED and not sol.converged
    assert "escapes to infinity" in sol.message


@pytest.mark.parametrize(
    ("shape", "place", "least"),
    [(COSINE, 1.0, -1), (TWO_WELLS, -3e4, -2), (SQUARE, 1e6, 0), (SQUARE, 1e-6, 0)],
)
def test_a_minimum_is_found_wherever_it_is(shape, place, least):
    sol = fw.minimize(blend, LINE, args=(shape, place))
    assert sol.converged and sol.value == pytest.approx(least, abs=1e-7 * min(abs(place), 1) ** 2)


def test_a_well_beyond_the_horizon_is_not_passed_over(monkeypatch):
    sol = fw.minimize(blend, LINE, args=(TWO_WELLS, 3e11))
    assert sol.converged and sol.value == pytest.approx(-2, abs=1e-6)
    monkeypatch.setattr("fwprob._iterate.reframing._MOST_WINDOWS", 0)
    sol = fw.minimize(blend, LINE, args=(TWO_WELLS, 3e11))
    assert sol.status == fw.Status.UNCONFIRMED and "further out" in sol.message
    judged = fw.certify(blend, sol.measure, LINE, args=(TWO_WELLS, 3e11))
    assert judged.gap > 0.5 and judged.witness[0] == pytest.approx(3e11, rel=0.1)


def test_a_measure_beyond_the_horizon_is_on_the_domain():
    problem = fw.Problem(blend, HALF_LINE, args=(SQUARE, 1.0))
    assert problem.linearize(fw.Measure([1e20], [1])).value == pytest.approx(1e40)
    with pytest.raises(ValueError, match="outside the domain"):
        problem.linearize(fw.Measure([-1.0], [1]))


def test_vanishing_mass_that_keeps_a_moment_escapes():
    mean = fw.Moment(lambda x: x[0], lower=1, upper=1)
    sol = fw.minimize(lambda a, w: -w @ jnp.exp(-a[:, 0]), HALF_LINE, constraints=[mean])
    assert sol.status == fw.Status.ESCAPED and sol.value == pytest.approx(-1, abs=1e-5)


def test_a_coordinate_that_an_atom_does_not_use_is_no_escape():
    def J(atoms, weights):
        label, x, y = atoms.T
        misfit = jnp.where(label > 0, (x / 1e6 - 3) ** 2, (y * 1e6 + 2) ** 2)
        return (weights @ label - 0.5) ** 2 + weights @ misfit

    sol = fw.minimize(J, fw.Product(fw.Points([0, 1]), LINE, fw.Box(-INF, 1)))
    assert sol.converged and sol.value < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("pull", "status"), [(0.0, "CONVERGED"), (1.0, "ESCAPED")])
def test_atoms_that_hold_one_another_escape_only_if_they_are_pulled(pull, status):
    def J(atoms, weights, pull):
        return weights @ (
            ((atoms - atoms.T) ** 2 - 1) ** 2 @ weights + pull * jnp.exp(-atoms[:, 0])
        )

    assert fw.minimize(J, LINE, args=(pull,)).status == fw.Status[status]


@pytest.mark.slow
def test_a_cluster_that_leaves_the_other_atoms_behind_escapes():
    def J(atoms, weights):
        x, at_home = atoms[:, 0], jnp.exp(-(atoms[:, 0] ** 2))
        away, squares = weights * (1 - at_home), (x[:, None] - x) ** 2
        bonds = jnp.exp(-4 * squares) - 2 * jnp.exp(-squares / 2)
        return 10 * (weights @ at_home - 0.5) ** 2 + away @ (jnp.exp(-x / 2) + bonds @ away)

    assert fw.minimize(J, HALF_LINE).status == fw.Status.ESCAPED


@pytest.mark.slow
def test_an_atom_that_a_curved_valley_leads_to_the_horizon_has_not_converged():
    def J(atoms, weights):
        return weights @ ((atoms.prod(axis=1) - 1) ** 2 + atoms[:, 1] ** 2)

    sol = fw.minimize(J, fw.Box([0, 0], INF))
    assert sol.status in (fw.Status.ESCAPED, fw.Status.UNCONFIRMED)


@pytest.mark.slow
def test_an_escape_along_a_valley():
    sol = fw.minimize(lambda a, w: w @ ((a[:, 0] - a[:, 1]) ** 2 + jnp.exp(-a[:, 0])), PLANE)
    assert sol.status == fw.Status.ESCAPED


@pytest.mark.slow
def test_the_logistic_design_on_the_line():
    def features(x):
        return jnp.array([1, x[0]]) * jnp.sqrt(jax.nn.sigmoid(x[0]) * jax.nn.sigmoid(-x[0]))

    sol = fw.minimize(OptimalDesign(features), LINE)
    assert sol.converged
    np.testing.assert_allclose(sol.measure.atoms[:, 0], [-1.5434, 1.5434], atol=1e-3)


@pytest.mark.slow
def test_under_jit():
    solver = fw.FullyCorrective(max_atoms=8)
    solve = jax.jit(lambda domain, *args: fw.minimize(blend, domain, solver, args=args))
    assert solve(HALF_LINE, TWO_WELLS, 3e4).value == pytest.approx(-2)
    assert solve(HALF_LINE, SQUARE, 1e6).converged
    assert solve(HALF_LINE, EXPONENTIAL, 1.0).status == fw.Status.ESCAPED


@pytest.mark.slow
def test_derivatives_in_the_data_and_in_the_finite_end():
    def least(place, end):
        return fw.minimize(blend, fw.Box(end, INF), args=(SQUARE, place)).value

    np.testing.assert_allclose(jax.grad(least, (0, 1))(1.0, 3.0), [-4, 4], rtol=1e-6)


def test_projection_needs_no_lengths():
    box = fw.Box([0, -INF], [INF, 1])
    np.testing.assert_array_equal(box.project([[-1, 1e300], [1e300, -5]]), [[0, 1], [1e300, -5]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fw.Box(INF, INF), "lower must be finite or -inf"),
        (lambda: fw.Box(0, np.nan), "upper must be finite or inf"),
        (lambda: fw.Periodic(0, INF), "upper must be finite"),
        (lambda: LINE.sample(jax.random.key(0), 3), "needs a bounded domain"),
        (lambda: fw.Region(LINE, lambda x: x[0]), "needs a bounded domain"),
        (lambda: fw.minimize(npmle, fw.Union(LINE, HALF_LINE), args=(Y, 1.0)), "needs a bounded"),
        (lambda: fw.minimize(fw.WorstCase(lambda a, w, t: w @ a @ t, LINE), LINE), "a bounded"),
        (lambda: fw.minimize(npmle, LINE, args=(Y, 1.0), density=fw.Density(entropy=1)), "Density"),
        (lambda: fw.minimize(npmle, LINE, args=(Y, 1.0), prove=True), "prove cannot.*finite ends"),
    ],
)
def test_what_needs_finite_ends_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_spike_with_heavy_tails_is_found_among_far_sensors():
    sensors = np.mgrid[:6, :6].reshape(2, -1).T + np.array([5e5, 4e6])

    def response(x):
        return 1 / (1 + ((sensors - x) ** 2).sum(axis=1))

    model = fw.objectives.SparseSpikes(response, 3 * response(sensors[14] + 0.3), penalty=0.1)
    sol = fw.minimize(model, fw.Box([-np.inf, -np.inf], np.inf))
    boxed = fw.minimize(model, fw.Box(sensors.min(axis=0), sensors.max(axis=0)))
    assert sol.converged and sol.value == pytest.approx(boxed.value, rel=1e-6)


def test_a_penalty_on_the_mass_hides_no_well_beyond_the_horizon():
    def objective(atoms, weights):
        signal = weights @ (1 / (1 + (atoms[:, 0] - 4e9) ** 2))
        return (signal - 3) ** 2 + 0.1 * weights.sum()

    sol = fw.minimize(objective, fw.Box(-np.inf, np.inf), mass=(0, np.inf))
    assert sol.value == pytest.approx(0.2975) or not sol.converged


@pytest.mark.parametrize(("end", "mass"), [(np.inf, 1), (1, (0, np.inf))])
def test_a_solve_with_no_minimum_has_no_gradient(end, mass):
    def least(slope):
        box = fw.Box(0, end)
        return fw.minimize(lambda x, w, c: -c * w @ x[:, 0], box, args=(slope,), mass=mass).value

    with pytest.raises(ValueError, match="no optimum to differentiate"):
        jax.grad(least)(1.0)


def lognormal_mixture(atoms, weights, spread, data):
    return npmle(jnp.log(atoms), weights, data["log_income"], spread) + jnp.log(spread)


def test_data_that_span_many_decades_are_fitted_as_their_logarithms_are():
    incomes = np.random.default_rng(0).lognormal(10, 3, 200)
    args = 0.5, {"log_income": np.log(incomes)}
    sol = fw.minimize(lognormal_mixture, fw.Box(1e-2, INF), args=args)
    in_logs = fw.minimize(npmle, fw.Box(-5, 25), args=(np.log(incomes), 0.5))
    assert sol.converged and sol.value == pytest.approx(in_logs.value + np.log(0.5), abs=1e-6)
    assert len(sol.history.value) == sol.steps and sol.history.value[-1] == sol.value
    assert fw.minimize(lognormal_mixture, fw.Box(1e-2, INF), args=args, max_steps=2).steps <= 2


def test_a_slow_relaxation_beyond_the_first_horizon_is_no_escape():
    times = np.linspace(1e-3, 3, 100)[:, None]
    decay = np.exp(-times / [0.05, 0.6, 50]) @ [800, 1500, 300]

    def misfit(atoms, weights):
        return jnp.sum((jnp.exp(-times / atoms[:, 0]) @ weights - decay) ** 2)

    sol = fw.minimize(misfit, fw.Box(1e-4, INF), mass=(0, INF))
    assert sol.converged and sol.value < 1e-12 * decay @ decay


def spectral_line(atoms, weights, megahertz, signal):
    shapes = jnp.exp(-0.5 * ((1e6 * megahertz[:, None] - atoms[:, 0]) / 5e3) ** 2)
    return jnp.sum((shapes @ weights - signal) ** 2)


@pytest.mark.parametrize("init", [None, fw.Measure([1.42e9], [1.0])])
def test_a_line_is_found_although_h_is_flat_up_to_the_horizon(init):
    megahertz = 1420 + np.linspace(-0.1, 0.1, 80)
    args = megahertz, 2 * np.exp(-0.5 * ((megahertz - 1420.02) / 5e-3) ** 2)
    sol = fw.minimize(spectral_line, HALF_LINE, args=args, mass=(0, INF), init=init)
    assert sol.converged and sol.steps < 20 and sol.measure.mass == pytest.approx(2)
    assert sol.measure.mean()[0] == pytest.approx(1420.02e6, abs=1)


def test_a_constraint_that_only_far_points_meet_is_not_called_infeasible():
    sites = np.array([[5e5, 4.2e6], [5.003e5, 4.2e6]])
    doses = fw.Moment(lambda x: jnp.exp(-((x - sites) ** 2).sum(axis=1) / 8e4), lower=1)
    sol = fw.minimize(lambda x, w: w.sum(), PLANE, mass=(0, 10), constraints=[doses])
    assert sol.converged and sol.value == pytest.approx(np.exp(150**2 / 8e4))


def test_an_h_that_is_flat_as_far_as_bisection_reaches_is_unconfirmed():
    def far_well(atoms, weights):
        return -weights @ jnp.exp(-((atoms * 1e-35 - jnp.array([50, 400])) ** 2).sum(axis=1))

    assert fw.minimize(far_well, PLANE).status == fw.Status.UNCONFIRMED


def test_going_on_from_an_atom_that_has_escaped_does_not_converge():
    def herds(atoms, weights, cases):
        logs = jax.nn.log_sigmoid(atoms[:, 0]), jax.nn.log_sigmoid(-atoms[:, 0])
        return -jnp.log(jnp.exp(cases * logs[0] + (20 - cases) * logs[1]) @ weights).mean()

    args = (np.array([[0.0], [0], [8], [10], [12]]),)
    far = fw.Measure([-4e6, 0], [0.4, 0.6])
    for init in None, far:
        assert fw.minimize(herds, LINE, args=args, init=init).status == fw.Status.ESCAPED
    far, args = fw.Measure([4e6], [1]), (EXPONENTIAL, 1.0)
    assert fw.minimize(blend, HALF_LINE, args=args, init=far).status == fw.Status.ESCAPED


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_in_a_wider_window_keeps_the_first_answer(failure, monkeypatch):
    def fail(*_):
        raise failure

    monkeypatch.setattr(fw.Problem, "taking_in", fail)
    sol = fw.minimize(blend, LINE, args=(TWO_WELLS, 3e11))
    assert not sol.converged and sol.value == pytest.approx(-1)
