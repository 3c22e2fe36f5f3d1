"""Densities against closed forms, CVXPY, and fixed points found in NumPy."""

import copy
import pickle

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.ode import odeint

import fwprob as fw
from benchmarks.trust import RIGHT, judge
from benchmarks.trust.densities import wells
from fwprob._densities.penalty import Penalty
from fwprob.objectives import GaussianMixture, OptimalDesign, VolunteerPlacement

from .problems import LINE, THREE_SPIKES_OPTIMUM, nll_log_weights, three_spikes

UNIT, SQUARE = fw.Box(0, 1), fw.Box([-1, -1], 1)
STRAIGHT = OptimalDesign(lambda x: jnp.append(1, x))
NORMAL_VALUE = -np.log((2 * np.pi) ** 0.5 * scipy.special.erf(5 / 2**0.5) / 10)
slow = pytest.mark.slow


def parabola(atoms, weights, slope=0.0, bend=0.5):
    return weights @ (slope * atoms[:, 0] + bend * (atoms**2).sum(axis=1))


def solve(domain, slope=0.0, bend=0.5, constraints=(), options=None, **density):
    options = {"args": (slope, bend), "constraints": constraints, **(options or {})}
    return fw.minimize(parabola, domain, density=fw.Density(**density), **options)


def assert_right(sol, value, within=1e-6):
    assert sol.converged, sol.message
    assert abs(sol.value - value) <= min(sol.gap + 1e-13, within)


def test_entropy_gives_the_normal_law():
    sol, x = solve(fw.Box(-5, 5), entropy=1), np.linspace(-5, 5, 41)
    assert_right(sol, NORMAL_VALUE)
    np.testing.assert_allclose(sol.density(x), 10 * scipy.stats.truncnorm.pdf(x, -5, 5), rtol=1e-7)
    np.testing.assert_allclose(sol.measure.cov(), scipy.stats.truncnorm.var(-5, 5), rtol=1e-7)
    assert sol.density([-5.1, 5.1]).tolist() == [0, 0]
    assert [np.shape(sol.density(z)) for z in (0, x[:1], x[:, None])] == [(), (1,), (41,)]


def test_l2_fills_with_water():
    sol, x = solve(UNIT, 1.0, 0.0, l2=1 / 8), np.linspace(0, 1, 41)
    assert_right(sol, 2**0.5 / 3)
    np.testing.assert_allclose(sol.density(x), 4 * np.maximum(0.5**0.5 - x, 0), atol=1e-5)


@pytest.mark.parametrize("cap", [2, 3.3, 1])
def test_a_cap_fills_a_level_set(cap):
    sol, edge = fw.minimize(STRAIGHT, fw.Box(-1, 1), density=fw.Density(max=cap)), 1 - 1 / cap
    assert_right(sol, -np.log(cap * (1 - edge**3) / 3))
    x = np.linspace(-0.995, 0.995, 200)
    np.testing.assert_allclose(sol.density(x), cap * (abs(x) > edge), atol=1e-9)


@pytest.mark.parametrize("density", [{"entropy": 1}, {"l2": 0.3}, {"max": 3.3}])
@pytest.mark.parametrize("nodes", [5, 16])
def test_the_gap_includes_the_error_of_too_few_nodes(density, nodes):
    coarse, fine = (solve(fw.Box(-5, 5), nodes=n, **density) for n in (nodes, None))
    assert coarse.status == fw.Status.MAX_NODES and "nodes" in coarse.message
    assert len(coarse.measure.weights) <= nodes
    assert coarse.tol < abs(coarse.value - fine.value) <= coarse.gap
    lower, upper = coarse.confidence_interval()
    assert lower <= fine.value <= upper


def ripples(atoms, weights, rate, phase, tilt):
    return weights @ (jnp.cos(rate * atoms[:, 0] + phase) + tilt * atoms[:, 0])


@pytest.mark.parametrize("cap", [1.0001, 1.001, 1.01, 1000])
@pytest.mark.parametrize("tilt", [0.0, 1.0])
def test_holes_and_islands_that_are_narrower_than_the_nodes_spacing(cap, tilt):
    x = np.linspace(0, 1, 2_000_001)[1::2]
    for seed in (4, 8, 9):
        rate, phase = np.random.default_rng(seed).uniform([5, 0], [200, 6])
        costs = np.sort(np.cos(rate * x + phase) + tilt * x)
        weights = np.clip(len(x) / cap - np.arange(len(x)), 0, 1)  # The cheapest cells fill first.
        sol = fw.minimize(ripples, UNIT, args=(rate, phase, tilt), density=fw.Density(max=cap))
        assert sol.converged and abs(sol.value - np.average(costs, weights=weights)) <= sol.tol


def test_a_peak_far_narrower_than_the_first_cells():
    sol = solve(fw.Box(-5, 5), -0.3, 0.5, entropy=1e-7)
    assert_right(sol, 1e-7 * np.log(10 / (2e-7 * np.pi) ** 0.5) - 0.045, 1e-12)


def test_a_well_that_no_node_falls_in():
    def objective(atoms, weights, centre):
        return -weights @ jnp.exp(-((atoms[:, 0] - centre[0]) ** 2) / 1e-11)

    sol = fw.minimize(objective, UNIT, args=(np.array([0.3137]),), density=fw.Density(entropy=0.05))
    extra = scipy.integrate.quad(lambda z: np.expm1(20 * np.exp(-(z**2))), -7, 7, points=[0])[0]
    assert_right(sol, -0.05 * np.log1p(1e-11**0.5 * extra))


def test_a_needle_in_a_shallow_well_far_from_the_mass():
    def field(xp, x):
        squares = (x - 0.713) ** 2
        return xp.minimum(x, 0.6) - 0.05 * xp.exp(-squares / 2e-4) - 0.15 * xp.exp(-squares / 2e-9)

    sol = fw.minimize(lambda x, w: w @ field(jnp, x[:, 0]), UNIT, density=fw.Density(max=2))
    lower_half = np.sort(field(np, (np.arange(2_000_000) + 0.5) / 2e6))[:1_000_000]
    assert sol.converged and sol.value == pytest.approx(lower_half.mean(), abs=sol.tol)


def test_the_normal_has_the_most_entropy_for_its_moments():
    held = fw.Moment(lambda x: [x, x**2], [1, 5], [1, 5])
    sol = fw.minimize(
        lambda atoms, weights: 0.0,
        fw.Box(-19, 21),
        density=fw.Density(entropy=1),
        constraints=[held],
    )
    assert_right(sol, np.log(40) - scipy.stats.norm(1, 2).entropy())
    np.testing.assert_allclose(
        sol.density([1, 4]), 40 * scipy.stats.norm.pdf([1, 4], 1, 2), rtol=1e-7
    )
    np.testing.assert_allclose(sol.multipliers, [-1 / 4, 1 / 8], rtol=1e-7)


@pytest.mark.parametrize("end", [50, 1e6])
def test_the_exponential_has_the_most_entropy_for_its_mean(end):
    sol = solve(fw.Box(0, end), 0.0, 0.0, [fw.Moment(lambda x: x, upper=1)], entropy=1)
    assert_right(sol, np.log(end) - 1)
    np.testing.assert_allclose(sol.density([0, 3]), end * np.exp([0, -3]), rtol=1e-5)


@pytest.mark.parametrize(
    ("mean", "density", "is_feasible"),
    [(-0.01, {"entropy": 1}, False), (0.249, {"max": 2}, False), (0.251, {"max": 2}, True)],
)
def test_a_cap_can_make_a_moment_infeasible(mean, density, is_feasible):
    sol = solve(UNIT, -1.0, 0.0, [fw.Moment(lambda x: x, upper=mean)], **density)
    assert sol.status == (fw.Status.CONVERGED if is_feasible else fw.Status.INFEASIBLE)
    assert not is_feasible or sol.value == pytest.approx(-mean, abs=1e-9)


@pytest.mark.parametrize("density", [(4, 0, 0), (None, 0.1, 0), (None, 0, 0.05), (3, 0.03, 0.01)])
def test_on_points_it_is_cvxpys_answer(density):
    x, (cap, entropy, l2) = np.random.default_rng(0).normal(size=60), density
    x[1] = x[0]
    sol = fw.minimize(
        STRAIGHT,
        fw.Points(x),
        density=fw.Density(*density),
        constraints=[fw.Moment(lambda x: x, lower=0.5)],
    )
    p = cvxpy.Variable(60, nonneg=True)
    mean, square = x @ p / 60, x**2 @ p / 60
    value = -cvxpy.log(square - mean**2) + cvxpy.sum(l2 * p**2 - entropy * cvxpy.entr(p)) / 60
    best = cvxpy.Problem(cvxpy.Minimize(value), [cvxpy.sum(p) == 60, p <= (cap or 60), mean >= 0.5])
    assert sol.converged and sol.value == pytest.approx(best.solve(), abs=1e-6)
    np.testing.assert_allclose(sol.density(x), p.value, atol=5e-3)
    assert sol.density(x).max() <= (cap or 60) * (1 + 1e-12) and sol.density(x[0] + 1e-3) == 0


def test_a_deconvolution_tends_to_the_npmle():
    model, x, misfits = GaussianMixture(three_spikes()), np.linspace(-5, 15, 4001), []
    for entropy in (1e-1, 1e-3, 1e-5):
        sol = fw.minimize(model, LINE, density=fw.Density(entropy=entropy))
        assert sol.converged and sol.value - THREE_SPIKES_OPTIMUM < 5 * entropy
        assert np.trapezoid(sol.density(x), x) == pytest.approx(20, rel=1e-4)
        misfits.append(model(sol.measure.atoms, sol.measure.weights) - THREE_SPIKES_OPTIMUM)
    assert misfits[0] > 10 * misfits[1] > 100 * misfits[2] > 0


@pytest.mark.parametrize("family", ["density-wells-1d", pytest.param("density-design", marks=slow)])
def test_generated_problems(family):
    verdicts = [judge(family, seed) for seed in range(4)]
    assert [verdict for verdict in verdicts if verdict.outcome not in RIGHT] == []


@slow
def test_a_level_set_that_crosses_a_large_cells_face_between_its_nodes():
    assert judge("density-wells-2d", 111029).outcome == "converged"


@slow
def test_the_judge_sees_a_density_that_is_slightly_off():
    case = wells(np.random.default_rng(0), 1)
    sol = case.solve()
    other = case._replace(args=(*case.args[:-1], case.args[-1] * 1.001)).solve()
    assert case.error(sol) <= sol.gap and case.error(other) > 100 * other.gap


@pytest.mark.parametrize(
    ("domain", "value"),
    [
        (fw.Sphere(3), -np.log(np.sinh(1))),
        (fw.Simplex(3), 1 - np.log(2)),
        (fw.Ball([0, 0, 0], 1), 1 - np.log(3)),
        (fw.Union(fw.Box(0, 0.7), fw.Box(0.3, 1)), -np.log(1 - 1 / np.e)),
        (fw.Product(fw.Points([0, 1]), UNIT), -np.log((1 + 1 / np.e) / 2)),
        (fw.Box([0, 2], [1, 2]), -np.log(1 - 1 / np.e)),
        pytest.param(fw.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), 1 - np.log(2), marks=slow),
        pytest.param(
            fw.Region(SQUARE, lambda x: x @ x - 1), -np.log(2 * scipy.special.i1(1)), marks=slow
        ),
    ],
)
def test_each_domain_has_its_uniform_law(domain, value):
    assert_right(solve(domain, 1.0, 0.0, entropy=1), value, np.inf)


def test_a_solve_that_is_cut_short_keeps_its_density_and_can_go_on():
    short = solve(fw.Box(-5, 5), max=3.3, options={"max_steps": 1})
    value = (5 / 3.3) ** 2 / 6
    assert short.status == fw.Status.MAX_STEPS and 1e-4 < short.value - value <= short.gap
    assert short.density(np.linspace(-5, 5, 9999)).mean() == pytest.approx(1, abs=1e-3)
    assert_right(solve(fw.Box(-5, 5), max=3.3, options={"init": short.measure}), value)
    at_once = solve(fw.Box(-5, 5), max=3.3, options={"max_seconds": 0})
    assert at_once.status == fw.Status.MAX_SECONDS and at_once.value - value <= at_once.gap


def test_init_chooses_among_the_equilibria_of_an_objective_that_is_not_convex():
    def aligned(atoms, weights):
        return -((weights @ atoms[:, 0]) ** 2) / 2

    mean = scipy.optimize.brentq(lambda m: 1 / np.tanh(10 * m) - 1 / (10 * m) - m, 0.1, 1)
    for sign in (-1, 1):
        start = fw.Measure([sign / 2], [1])
        sol = fw.minimize(aligned, fw.Box(-1, 1), density=fw.Density(entropy=0.1), init=start)
        assert sol.converged and "not convex" in sol.message
        assert sol.measure.mean()[0] == pytest.approx(sign * mean, abs=1e-3)


def tethered(atoms, weights, theta):
    """It equals ∫ (x − θ/2)² dμ + θ²/4 + (θ − 1)²/2, so θ only shifts the best density."""
    x = atoms[:, 0]
    return weights @ ((x - theta) ** 2 + x**2) / 2 + (theta - 1) ** 2 / 2


def test_entropy_with_a_parameter():
    sol = fw.minimize(tethered, fw.Box(-8, 8), params=3.0, density=fw.Density(entropy=1))
    assert_right(sol, 1 / 6 + np.log(16 / np.pi**0.5))
    assert sol.params == pytest.approx(2 / 3, abs=1e-6)
    x = np.linspace(-2, 2, 9)
    normal = scipy.stats.norm(1 / 3, 0.5**0.5)
    np.testing.assert_allclose(sol.density(x), 16 * normal.pdf(x), rtol=1e-5)


def test_a_cap_with_a_parameter():
    sol = fw.minimize(tethered, fw.Box(-2, 2), params=3.0, density=fw.Density(max=4))
    assert_right(sol, 1 / 6 + 1 / 12)
    assert sol.params == pytest.approx(2 / 3, abs=1e-4)
    x = np.linspace(-1.95, 1.95, 40)
    np.testing.assert_allclose(sol.density(x), 4 * (abs(x - 1 / 3) < 0.5), atol=1e-9)


def test_a_constraint_with_a_parameter():
    held, density = [fw.Moment(lambda x: x, lower=2)], fw.Density(entropy=1)
    sol = fw.minimize(tethered, fw.Box(-8, 8), params=3.0, density=density, constraints=held)
    assert_right(sol, 9 / 4 + np.log(16 / np.pi**0.5))
    assert sol.params == pytest.approx(3 / 2, abs=1e-6)
    np.testing.assert_allclose(sol.multipliers, [-5 / 2], rtol=1e-6)


def test_a_deconvolution_that_finds_the_scale_of_its_noise():
    """Some observations lie beyond the domain. Otherwise J has no bound as the scale vanishes."""
    y, entropy = np.random.default_rng(0).normal([-1, 1], 0.6, (20, 2)).ravel(), 0.5

    def misfit(atoms, weights, log_scale):
        kernel = jax.scipy.stats.norm.pdf(y[:, None], atoms[:, 0], jnp.exp(log_scale))
        return -jnp.log(kernel @ weights).mean()

    x, volumes = scipy.special.roots_legendre(200)
    volumes /= 2

    def least_value(log_scale):
        kernel, p = scipy.stats.norm.pdf(y[:, None], x, np.exp(log_scale)), np.ones(len(x))
        for _ in range(300):
            h = -(kernel.T / (kernel @ (volumes * p))).mean(axis=1)
            p = p**0.8 * np.exp(-0.2 * h / entropy)
            p /= volumes @ p
        return entropy * volumes @ (p * np.log(p)) - np.log(kernel @ (volumes * p)).mean()

    best = scipy.optimize.minimize_scalar(least_value, bounds=(-2, 1), options={"xatol": 1e-8})
    sol = fw.minimize(misfit, fw.Box(-1, 1), params=0.0, density=fw.Density(entropy=entropy))
    assert sol.converged and sol.value == pytest.approx(best.fun, abs=sol.tol)
    assert sol.params == pytest.approx(best.x, abs=1e-3)


def test_a_solution_can_be_copied_and_pickled():
    sol = solve(UNIT, entropy=1)
    assert copy.deepcopy(sol).density(0.5) == sol.density(0.5)
    loaded = pickle.loads(pickle.dumps(sol))
    assert repr(loaded) == repr(sol)
    with pytest.raises(ValueError, match="pickled solution keeps its measure"):
        loaded.density(0.5)


def test_float32():
    options = {"constraints": [fw.Moment(lambda x: x, lower=0.5)], "dtype": "float32"}
    sol = solve(UNIT, 1.0, 0.0, max=2, l2=1 / 8, options=options)
    assert sol.converged and sol.value == pytest.approx(0.625, abs=1e-5)
    assert sol.density([0.2]).dtype == np.float32


def test_the_pictures_show_the_density():
    sol = solve(UNIT, 1.0, 0.0, l2=1 / 8)
    x, p = fw.plot.measure(sol).lines[0].get_data()
    np.testing.assert_allclose(p, 4 * np.maximum(0.5**0.5 - x, 0), atol=1e-5)
    sol = solve(fw.Product(fw.Points([0, 1]), UNIT), 0.0, 1.0, entropy=1)
    x, p = fw.plot.measure(sol, dims=[1]).lines[0].get_data()
    np.testing.assert_allclose(p, np.exp(-(x**2)) / 0.746824, rtol=0.01)


@given(st.integers(0, 10**6), st.sampled_from([np.inf, 1.5, 9.0]), st.booleans(), st.booleans())
def test_the_response_has_unit_mass_and_no_density_beats_it(seed, cap, has_entropy, has_l2):
    rng = np.random.default_rng(seed)
    entropy, l2 = 10 ** rng.uniform(-4, 1, 2)
    penalty = Penalty(cap, entropy * has_entropy, l2 * (has_l2 or not has_entropy))
    h, volumes = rng.normal(size=50), rng.dirichlet(np.ones(50))
    p = penalty.response(penalty.level(h, volumes) - h)
    assert p @ volumes == pytest.approx(1, abs=1e-9) and p.max() <= cap
    other = p + 10 ** rng.uniform(-3, 0) * (1 - p)
    assert volumes @ (h * p + penalty(p)) <= volumes @ (h * other + penalty(other)) + 1e-9


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: fw.Density(max=0.5), "max must be at least 1.*uniform"),
        (lambda: fw.Density(max=np.nan), "max must be at least 1"),
        (lambda: fw.Density(entropy=-1), "entropy must be finite and at least 0"),
        (lambda: fw.Density(max=2, l2=-1), "l2 must be finite and at least 0"),
        (lambda: fw.Density(l2=[1, 2]), "one number"),
        (lambda: fw.Density(), "needs max, entropy or l2"),
        (lambda: fw.Density(2, nodes=0), "nodes must be a whole number"),
        (lambda: fw.minimize(parabola, UNIT, density=2), "must be a fw.Density"),
        (lambda: solve(UNIT, max=2, options={"prove": True}), "cannot be used with prove"),
        (lambda: solve(UNIT, max=2, options={"solver": fw.FrankWolfe()}), "leave solver out"),
        (lambda: jax.grad(lambda a: solve(UNIT, a, max=2).value)(1.0), "jax.grad"),
        (lambda: solve(fw.Box(np.zeros(7), 1), max=2), "up to 6 dimensions.*fw.Points"),
        (lambda: solve(fw.Union(fw.Points([2]), UNIT), max=2), "no uniform law"),
        (lambda: solve(SQUARE, entropy=1).density([1, 2, 3]), "last axis of length 2"),
        (lambda: fw.minimize(parabola, UNIT, args=(0.0, 0.5)).density(0), "no density"),
        (lambda: fw.minimize(lambda x, w: x.mean(), UNIT, density=fw.Density(2)), "ignores its"),
        (lambda: fw.minimize(lambda x, w: w @ jnp.log(w), UNIT), r"fw.Density\(entropy"),
        (lambda: fw.minimize(masked_log_energy, UNIT), "without bound.*Soften.*Density"),
        (lambda: fw.minimize(coulomb, UNIT, fw.FullyCorrective(max_atoms=16)), "Soften.*Density"),
    ],
)
def test_bad_input(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call()


def masked_log_energy(atoms, weights):
    squares = (atoms - atoms.T) ** 2
    return -weights @ jnp.log(jnp.where(squares > 0, squares, 1)) @ weights / 2


def coulomb(atoms, weights, softening=0.0):
    return weights @ ((atoms - atoms.T) ** 2 + softening) ** -0.5 @ weights


def test_a_kernel_that_is_barely_softened_is_accepted():
    assert fw.Problem(coulomb, UNIT, args=(1e-18,), max_atoms=16).domain.dim == 1


@slow
def test_a_mean_field_equilibrium_in_the_plane():
    def crowd(atoms, weights):
        squares = ((atoms[:, None] - atoms) ** 2).sum(axis=2)
        return parabola(atoms, weights) + weights @ jnp.exp(-squares / 2) @ weights

    ticks = np.linspace(-4, 4, 161)
    kernel, field = (
        np.exp(-((ticks[:, None] - ticks) ** 2) / 2),
        (ticks[:, None] ** 2 + ticks**2) / 2,
    )
    w = np.full(field.shape, 1 / field.size)
    for _ in range(400):
        w += 0.1 * (scipy.special.softmax(-4 * (field + 2 * kernel @ w @ kernel)) - w)
    p = w * 160**2
    sol = fw.minimize(crowd, fw.Box([-4, -4], 4), density=fw.Density(entropy=0.25))
    assert_right(sol, np.sum(w * (field + kernel @ w @ kernel + np.log(p) / 4)), 1e-5)
    grid = np.stack(np.meshgrid(ticks, ticks), axis=-1)
    np.testing.assert_allclose(sol.density(grid), p, atol=1e-3 * p.max())


@slow
def test_a_cap_in_the_plane_fills_a_disc():
    assert_right(solve(SQUARE, max=3), 1 / (3 * np.pi), 2e-6)


@slow
def test_a_subsample_meets_the_condition_for_optimality():
    x = np.random.default_rng(0).standard_t(5, (100_000, 10))
    sol = fw.minimize(STRAIGHT, fw.Points(x), density=fw.Density(max=100))
    weights, f = sol.density(x) / len(x), np.column_stack([np.ones(len(x)), x])
    variances = (f @ np.linalg.inv((f.T * weights) @ f) * f).sum(axis=1)
    assert sol.converged and weights.max() <= 1e-3 + 1e-15 and weights.sum() == pytest.approx(1)
    assert np.sort(variances)[-1000:].mean() - 11 <= sol.tol


@slow
def test_bounded_volunteers_do_worse_than_atoms_and_less_so_as_the_cap_rises():
    model = VolunteerPlacement([[0, 0], [3, 0], [0, 4]], lambda t: jnp.exp(-t / 2), 5)
    options = [fw.Density(max=2), fw.Density(max=20), None]
    found = [fw.minimize(model, model.domain(), density=d, tol=1e-3) for d in options]
    assert all(sol.converged for sol in found)
    assert found[0].value - 1e-3 > found[1].value > found[2].value + 1e-3


@slow
def test_every_form_of_a_likelihood_gives_one_answer():
    y, density = three_spikes(200), fw.Density(max=5, l2=1e-3)
    mesh = jax.make_mesh((1, 1), ("data", "starts"))
    forms = (
        GaussianMixture(y),
        lambda x, w: nll_log_weights(x, w, y),
        fw.shard(GaussianMixture(y), mesh),
    )
    found = [fw.minimize(form, LINE, density=density) for form in forms]
    assert all(sol.converged for sol in found) and np.ptp([sol.value for sol in found]) < 1e-7


@slow
def test_a_worst_case():
    game = fw.WorstCase(lambda x, w, theta: w @ (x[:, 0] - theta[0]) ** 2, UNIT)
    sol = fw.minimize(game, UNIT, density=fw.Density(max=2))
    assert_right(sol, 1 / 4 + 1 / 48)
    np.testing.assert_allclose(sol.adversary.atoms[:, 0], [0, 1])


@slow
def test_an_expectation():
    noisy = fw.Expectation(lambda x, w, z: w @ (x[:, 0] - z) ** 2 / 2, jax.random.normal)
    sol = fw.minimize(noisy, fw.Box(-5, 5), density=fw.Density(entropy=1), tol=1e-4)
    lower, upper = sol.confidence_interval(0.999)
    assert sol.converged and lower < NORMAL_VALUE + 0.5 < upper < lower + 0.1
    assert sol.measure.mean()[0] ** 2 / 2 < 1e-4


@slow
@pytest.mark.parametrize("is_bound", [False, True])
def test_a_kinked_criterion_as_an_objective_or_a_constraint(is_bound):
    x, regressors = np.linspace(-1, 1, 41), lambda x: [1, x, x**2]
    largest, density = OptimalDesign(regressors, "E"), fw.Density(max=5)
    held = [fw.Constraint(largest, 6.0)] * is_bound
    sol = fw.minimize(
        OptimalDesign(regressors) if is_bound else largest,
        fw.Points(x),
        density=density,
        constraints=held,
    )
    w, f = cvxpy.Variable(41, nonneg=True), np.vander(x, 3)
    M, allowed = f.T @ cvxpy.diag(w) @ f, [cvxpy.sum(w) == 1, w <= 5 / 41]
    if is_bound:
        best = -cvxpy.Problem(
            cvxpy.Maximize(cvxpy.log_det(M)), [*allowed, M >> np.eye(3) / 6]
        ).solve("CLARABEL")
    else:
        best = 1 / cvxpy.Problem(cvxpy.Maximize(cvxpy.lambda_min(M)), allowed).solve("CLARABEL")
    assert sol.converged and sol.value == pytest.approx(best, abs=2e-6)


@slow
@pytest.mark.parametrize("is_plain", [False, True])
def test_a_feature_that_runs_a_solver(is_plain):
    def solved(x):
        return odeint(
            lambda y, _, k: -k * y,
            jnp.ones(()),
            jnp.array([0.0, 1.0]),
            x[0],
            rtol=1e-11,
            atol=1e-11,
        )[1]

    def posed(feature):
        model = fw.Composite(feature, lambda mean: (mean - 0.8) ** 2)
        return (lambda x, w: (w @ jax.vmap(feature)(x) - 0.8) ** 2) if is_plain else model

    found = [
        fw.minimize(posed(f), UNIT, density=fw.Density(entropy=0.01))
        for f in (solved, lambda x: jnp.exp(-x[0]))
    ]
    assert found[0].converged and found[0].value == pytest.approx(found[1].value, abs=1e-8)
