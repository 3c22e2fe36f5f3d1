"""Eager calls work in float64 under JAX's default setting, which is what every test here has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import fwprob as fw
from fwprob import objectives

pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype")

RNG = np.random.default_rng(3)
Y = np.append(RNG.normal(-2, 1, 20), RNG.normal(3, 1, 20))
FAR = 1e9  # In float32, numbers near this are 64 apart.


@pytest.fixture(autouse=True)
def default_setting():
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def distance(atoms, weights, target):
    return weights @ (atoms[:, 0] - target) ** 2


def test_a_plain_function_keeps_every_digit():
    sol = fw.minimize(distance, fw.Box(FAR, FAR + 1), args=(FAR + 0.3,))
    assert sol.converged and sol.value.dtype == np.float64
    assert sol.measure.atoms - FAR == pytest.approx(0.3, abs=1e-4)
    assert sol.measure.mean() - FAR == pytest.approx(0.3, abs=1e-4)
    guess = fw.Measure([FAR + 0.5], [1])
    found = fw.certify(distance, guess, fw.Box(FAR, FAR + 1), args=(FAR + 0.3,))
    h = fw.influence(distance, guess, args=(FAR + 0.3,))
    assert [found.gap, -h([FAR + 0.3])[0]] == pytest.approx([0.04, 0.04], abs=1e-6)


def test_the_likelihood_of_millions_of_trials():
    trials = np.random.default_rng(1).integers(10**7, 10**8, 30)
    hits = np.random.default_rng(2).binomial(trials, np.resize([0.2, 0.2005], 30))
    model = objectives.BinomialMixture(hits, trials)
    sol = fw.minimize(model, model.domain())
    table = stats.binom.pmf(hits[:, None], trials[:, None], sol.measure.atoms[:, 0])
    marginal = table @ sol.measure.weights
    assert model.log_likelihood(sol) == pytest.approx(np.log(marginal).sum(), abs=1e-4)
    scan = stats.binom.pmf(hits[:, None], trials[:, None], np.linspace(0.199, 0.201, 4001))
    assert sol.converged and (scan.T @ (1 / marginal)).max() / 30 < 1 + 1e-5


def mixture_results():
    model = objectives.GaussianMixture(Y + FAR)
    law = fw.Measure([FAR - 2, FAR + 3], [1, 2])
    posterior = model.posterior(law, [FAR + 0.4])
    return model.density(law), posterior.mean() - FAR, posterior.std(), law.quantile(0.9) - FAR


def effect_results():
    model = objectives.NormalMeans(Y, 1.0, prior="normal")
    posterior = model.posterior(fw.Measure([0.0, 2.0], [1, 1]))
    return posterior.mean(), posterior.lfsr(), posterior.quantile(0.1)


def design_results():
    model = objectives.OptimalDesign(lambda x: [1, x, x**2])
    best, even = (fw.Measure(np.linspace(2000, 2020, n), np.ones(n)) for n in (3, 5))
    return model.efficiency(even, best), model.information(even), *model.round(best, 6)


def other_results():
    neuron = fw.Measure([[1.0, 2.0, -1.0]], [1.0])
    placement = objectives.PMeans([[0.0, 0.0], [1.0, 0.1]])
    law = placement.proportional()
    return (
        objectives.OneHiddenLayer(Y, np.tanh(Y)).predict(neuron, [0.1]),
        placement(law.atoms, law.weights),
        objectives.MaximumMeanDiscrepancy(Y)(Y[:2, None], np.array([0.5, 0.5])),
        fw.Ball([FAR, 0], 1).project([FAR + 3, 4]) - FAR,
    )


@pytest.mark.parametrize(
    "results", [mixture_results, effect_results, design_results, other_results]
)
def test_the_models_methods_do_not_depend_on_the_setting(results):
    found = results()
    with jax.enable_x64(True):
        expected = [np.asarray(x) for x in results()]
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)


def test_a_callback_runs_under_the_users_own_setting():
    seen = []

    def watch(sol):
        seen.append((jnp.ones(1).dtype, (sol.measure.atoms - FAR).dtype))

    fw.minimize(distance, fw.Box(FAR, FAR + 1), args=(FAR + 0.3,), callback=watch)
    assert seen and set(seen) == {(np.dtype("float32"), np.dtype("float64"))}


def test_steps_that_are_driven_by_hand():
    problem = fw.Problem(distance, fw.Box(FAR, FAR + 1), args=(FAR + 0.3,))
    solver = fw.FullyCorrective()
    state = solver.step(problem, solver.init(problem))
    assert state.measure.atoms - FAR == pytest.approx(0.3, abs=1e-4)
    with pytest.raises(ValueError, match='give dtype="float32"'):
        jax.jit(lambda: solver.step(problem, state).gap)()


def test_code_outside_jax_gets_and_gives_float64():
    def shifted_back(x):
        return np.asarray(x) - FAR

    def outside(x):  # On enough numbers that XLA calls it from a thread of its own.
        wide = jnp.cumsum(x * jnp.full((20_000, 1), 1 / 20_000), axis=0)[-1] + FAR
        return jax.pure_callback(shifted_back, wide, wide, vmap_method="expand_dims")

    model = fw.Composite(lambda x: (outside(x)[0] - 0.3) ** 2, lambda m: m)
    points = np.linspace(0, 1, 5)[:, None]
    assert model(points, np.full(5, 0.2)) == pytest.approx(0.165, abs=1e-6)
    assert fw.influence(model, fw.Measure([0.0], [1]))([0.3]) == pytest.approx(-0.09, abs=1e-6)


def test_float64_objects_serve_in_a_float32_trace():
    model, law = objectives.GaussianMixture(Y), fw.Measure([-2.0, 3.0], [1, 1])
    h = fw.influence(model, law)

    def everything(x):
        return h(x) + model.log_likelihood(law) + law.cdf(x) + model.domain().project(x)

    traced = jax.jit(everything)(np.array([0.5]))
    assert traced.dtype == np.float32 and traced == pytest.approx(everything([0.5]), rel=1e-5)
    slope = jax.grad(lambda x: h(x)[0])(np.array([0.5]))
    assert slope == pytest.approx(h.with_slope([0.5])[1][0], rel=1e-4)


def test_dtype_is_checked():
    with pytest.raises(ValueError, match='dtype must be "float64" or "float32"'):
        fw.minimize(distance, fw.Box(0, 1), args=(0.3,), dtype="float16")
    with pytest.raises(ValueError, match="the precision is the trace's, float32"):
        jax.jit(lambda c: fw.minimize(distance, fw.Box(0, 1), args=(c,), dtype="float64"))(0.3)


@pytest.mark.parametrize("is_traced", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_float32_does_not_converge_through_its_own_rounding(is_traced):
    def nll(atoms, weights, hits, trials):  # Its terms are millions, and cancel to a few units.
        p = atoms[:, 0]
        logs = hits * jnp.log(p * trials / hits) + (trials - hits) * (
            jnp.log((1 - p) * trials / (trials - hits))
        )
        return -jax.nn.logsumexp(logs, b=weights, axis=1).mean()

    def solve(*args):
        solver = fw.FrankWolfe("line_search", max_atoms=16)
        return fw.minimize(nll, fw.Box(0.299, 0.301), solver, args=args, dtype="float32")

    trials = np.random.default_rng(4).integers(5_000_000, 16_000_000, (40, 1))
    data = 1.0 * np.random.default_rng(5).binomial(trials, 0.3), 1.0 * trials
    sol = (jax.jit(solve) if is_traced else solve)(*data)
    assert sol.status == fw.Status.PRECISION_LIMIT and "float32" in sol.message
