import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.scipy.stats import norm

import fwprob as fw
from fwprob.__main__ import CHILDREN, SPELLS
from fwprob._iterate import proving
from fwprob._proof import enclosing
from fwprob.objectives import GaussianMixture, OptimalDesign, PMeans, PoissonMixture

from .problems import (
    LIKELIHOODS,
    LINE,
    cube,
    nll,
    quadratic,
    scanned_gap,
    taylor_model,
    three_spikes,
)

Y = three_spikes(300)
MATRIX = np.random.default_rng(0).normal(size=(2, 3))
FUNCTIONS = [
    lambda x, y: x * y - x**3 + y**2 / 3 - (x - y) ** 4,
    lambda x, y: jnp.exp(x * y / 50) / (1 + x**2) + jnp.expm1(-y * y),
    lambda x, y: jnp.log(x**2 + 1e-3) * jnp.sqrt(abs(y)) + jnp.log1p(y**2),
    lambda x, y: 1 / x + y**-2 + (x**2 + 1) ** 0.3 + (2 + jnp.cos(x)) ** jnp.sin(y),
    lambda x, y: (
        jnp.tanh(x) * jax.nn.sigmoid(y) + jnp.arctan(x - y) + jax.lax.erf(x) * jax.lax.erfc(y)
    ),
    lambda x, y: jnp.where((x > y) & ~(y >= 1), jnp.floor(x), jnp.sign(y) * x) + (x < 0.3),
    lambda x, y: (
        jnp.maximum(x, y**2) - jnp.clip(x * y, -1, 2) + jax.nn.relu(y) + jax.nn.softplus(x)
    ),
    lambda x, y: jax.nn.logsumexp(jnp.array([x, y]) @ MATRIX) + jnp.array([x, y, 1])[::-1].max(),
    lambda x, y: jnp.array([x, y]) @ jnp.array([y, x * x]) + (x + 1e8) - 1e8,
    lambda x, y: jnp.outer(jnp.array([x, y]), jnp.array([1, x, -y])).T.ravel() @ MATRIX.ravel(),
    # Each release of JAX builds these from different primitives.
    lambda x, y: jax.grad(jnp.tanh)(x) + jax.grad(jax.lax.erf)(y) + jax.grad(jax.nn.gelu)(x - y),
    lambda x, y: norm.cdf(x) * norm.sf(y) + jax.grad(norm.cdf)(x - y) + norm.logcdf(x + y),
    lambda x, y: jnp.log2(1 + x**2) + jnp.exp2(y) + jnp.sinc(x / 2),
    lambda x, y: jnp.polyval(MATRIX.ravel(), x) + jnp.polyval(jnp.array([x, 1, -x]), y),
    lambda x, y: jax.lax.fori_loop(0, 3, lambda i, z: jax.checkpoint(jnp.sin)(z) * y + i, x),
]
ENCLOSED = {}


@pytest.mark.parametrize("index", range(len(FUNCTIONS)))
@given(seed=st.integers(0, 10**6))
def test_no_sampled_value_leaves_its_enclosure(index, seed):
    if index not in ENCLOSED:
        function = jax.vmap(lambda point: FUNCTIONS[index](point[0], point[1]))
        ENCLOSED[index] = jax.jit(jax.vmap(function)), enclosing(function, (64, 2))
    evaluate, enclose = ENCLOSED[index]
    rng = np.random.default_rng(seed)
    center, radius = 3 * rng.normal(size=(64, 2)), 10 ** rng.uniform(-12, 1, (64, 1))
    lower, upper = center - radius, center + radius
    t = rng.uniform(-1.2, 1.2, (40, 64, 2)).clip(-1, 1)
    values = np.asarray(evaluate(np.clip(center + t * radius, lower, upper)))
    box = enclose(lower, upper)
    assert ((box.low <= values) & (values <= box.high)).all()
    model = taylor_model(box, t)
    assert (np.abs(values - model) <= box.error).all()
    small = radius[:, 0] < 1e-8
    assert np.median((box.high - box.low)[small]) < 1e-5


def enclosure_is_tight(function, truth, shape=(3, 3)):
    lower = np.random.default_rng(1).uniform(-6, 6, shape)
    box, values = enclosing(function, shape)(lower, lower + 1e-9), truth(lower + 5e-10)
    return np.all((box.low <= values) & (values <= box.high) & (box.high - box.low < 1e-6))


def new_primitive(name, lowering):
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x, **_: x)
    mlir.register_lowering(primitive, lowering)
    return primitive


def test_an_unknown_primitive_is_traced_into_known_ones():
    def define(name, function):
        primitive = new_primitive(name, mlir.lower_fun(function, multiple_results=False))
        primitive.def_impl(function)
        return primitive

    wave = define("wave", lambda x, *, rate: jnp.sin(rate * x))
    chirp = define("chirp", lambda x: wave.bind(x**2, rate=3.0))
    assert enclosure_is_tight(chirp.bind, lambda x: np.sin(3 * x**2))

    with pytest.raises(fw.ObjectiveError, match="primitive `cube_root`"):
        enclosure_is_tight(define("cube_root", jax.lax.cbrt).bind, np.abs)
    with pytest.raises(fw.ObjectiveError, match="primitive `opaque`"):
        enclosure_is_tight(new_primitive("opaque", lambda context, x: [x]).bind, np.abs)


def test_a_function_is_not_taken_for_jaxs_own_by_its_name():
    @jax.jit
    def _ndtr(x):
        return norm.cdf(jnp.clip(x, -3, 3))

    assert enclosure_is_tight(_ndtr, lambda x: scipy.stats.norm.cdf(x.clip(-3, 3)))


@pytest.mark.parametrize("shape", [(3, 3), (3, 2)])
def test_jaxs_own_functions_are_enclosed_along_any_axis(shape):
    assert enclosure_is_tight(jax.vmap(jnp.sinc, 1), lambda x: np.sinc(x.T), shape)
    by_column = jax.vmap(jax.scipy.special.ndtr, 1)
    assert enclosure_is_tight(by_column, lambda x: scipy.stats.norm.cdf(x.T), shape)


def test_a_loop_over_an_array_is_not_taken_for_one_that_only_carries():
    def horner(x):
        return jax.lax.scan(lambda total, c: (total * x + c, None), 0 * x, MATRIX[0])[0]

    with pytest.raises(fw.ObjectiveError, match="primitive `scan`"):
        enclosure_is_tight(horner, np.abs)


def hidden_well(atoms, weights):
    x = atoms[:, 0]
    return weights @ ((x - 0.2) ** 2 - jnp.exp(-(((x - 0.73456) / 1e-6) ** 2)))


def test_a_well_that_the_search_misses_is_found_and_used():
    sol = fw.minimize(hidden_well, fw.Box(0, 1))
    certificate = fw.certify(hidden_well, sol.measure, fw.Box(0, 1), prove=True)
    depth = 1 - 0.53456**2
    assert sol.converged and certificate.proved
    assert certificate.gap <= depth + 1e-9 and depth <= certificate.gap_bound < depth + 1e-4
    better = fw.minimize(hidden_well, fw.Box(0, 1), init=certificate.restart)
    assert better.converged and better.value == pytest.approx(-depth)


def test_a_proving_solve_goes_on_from_the_well_that_its_proof_finds():
    sol = fw.minimize(hidden_well, fw.Box(0, 1), prove=True)
    assert sol.converged and sol.value == pytest.approx(0.53456**2 - 1)
    assert sol.gap <= sol.gap_bound <= sol.tol and "proved" in sol.message
    assert fw.minimize(hidden_well, fw.Box(0, 1)).gap_bound == np.inf


def test_a_solve_whose_proof_runs_out_is_not_converged(monkeypatch):
    monkeypatch.setattr(proving, "_MOST_BOXES", 64)
    sol = fw.minimize(nll, LINE, args=(Y,), prove=True)
    assert sol.status == fw.Status.UNPROVED and sol.gap <= sol.tol < sol.gap_bound < np.inf


def with_dip(is_inside):
    """Its gap at 0.2 is 0.714, from a dip around 0.73456 that no search finds."""
    return lambda x, w: w @ jax.vmap(lambda x: (x - 0.2) ** 2 - is_inside(x))(x[:, 0])


@pytest.mark.parametrize(
    "is_inside",
    [
        lambda x: (~(abs(100 * x - np.array([73.456, 2e2, 3e2])) > 1e-5)[np.array([0, 2])]).any(),
        lambda x: jnp.isnan(jnp.sqrt((x - 0.73456) ** 2 - 1e-14)),
        lambda x: ~(jnp.log((x - 0.73456) ** 2 - 1e-14) < 9),
    ],
    ids=["gathered", "nan", "compared nan"],
)
def test_a_dip_behind_a_truth_value_is_bounded(is_inside):
    found = fw.certify(with_dip(is_inside), fw.Measure([0.2], [1]), fw.Box(0, 1), prove=True)
    assert 0.714 < found.gap_bound < 0.715


def test_a_small_entry_beside_a_huge_one_is_not_taken_for_a_constant():
    def is_inside(x):
        return jnp.sort(jnp.array([1e13, 1.0 * (abs(x - 0.73456) < 1e-7)]))[0]

    with pytest.raises(fw.ObjectiveError, match="primitive `sort`"):
        fw.certify(with_dip(is_inside), fw.Measure([0.2], [1]), fw.Box(0, 1), prove=True)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_bound_brackets_a_scan_for_plain_functions(likelihood):
    model = GaussianMixture(Y)
    optimum = fw.minimize(model, LINE).measure
    for mu in (optimum, fw.Measure(optimum.atoms + 0.01, optimum.weights)):
        certificate = fw.certify(likelihood, mu, LINE, args=(Y,), prove=True)
        truth = scanned_gap(Y, mu, -5, 15)
        assert certificate.proved and truth <= certificate.gap_bound < truth + 1e-5


def test_the_bound_brackets_a_scan_for_rounded_observations():
    y = np.round(Y)

    def rounded_nll(atoms, weights):
        distance = y[:, None] - atoms[:, 0]
        return -jnp.mean(jnp.log((norm.cdf(distance + 0.5) - norm.cdf(distance - 0.5)) @ weights))

    def kernel(x):
        return np.diff(scipy.stats.norm.cdf(y[:, None, None] - x[:, None] + [-0.5, 0.5]))[..., 0]

    mu = fw.Measure([-1, 1, 10], [1, 1, 1])
    marginal = kernel(np.asarray(mu.atoms[:, 0])) @ np.asarray(mu.weights)
    truth = (kernel(np.linspace(-5, 15, 4001)) / marginal[:, None]).mean(axis=0).max() - 1
    certificate = fw.certify(rounded_nll, mu, LINE, prove=True)
    assert certificate.proved and truth <= certificate.gap_bound < 1.001 * truth


def determinant(atoms, weights):
    f = jax.vmap(quadratic)(atoms)
    return -jnp.linalg.slogdet(f.T @ (weights[:, None] * f))[1]


@pytest.mark.parametrize(
    ("objective", "domain"),
    [
        (GaussianMixture(three_spikes(5000)), LINE),
        (PoissonMixture(SPELLS, sample_weight=CHILDREN), fw.Box(0, 24)),
        (OptimalDesign(quadratic), cube(2)),
        (determinant, cube(1)),
    ],
)
def test_optima_are_proved(objective, domain):
    certificate = fw.certify(objective, fw.minimize(objective, domain).measure, domain, prove=True)
    assert certificate.proved and certificate.gap <= certificate.gap_bound < 1e-5


def test_an_exhausted_budget_gives_a_looser_valid_bound():
    mu = fw.minimize(GaussianMixture(Y), LINE).measure
    certificate = fw.certify(nll, mu, LINE, args=(Y,), prove=True, max_boxes=64)
    assert not certificate.proved and 1e-4 < certificate.gap_bound < np.inf


def test_what_cannot_be_proved_is_named():
    mu = fw.Measure([0.5], [1])

    def cube_root(atoms, weights):
        return weights @ jax.lax.cbrt(atoms[:, 0] + 1)

    with pytest.raises(fw.ObjectiveError, match="primitive `cbrt`"):
        fw.certify(cube_root, mu, fw.Box(0, 1), prove=True)
    with pytest.raises(fw.ObjectiveError, match="primitive `cbrt`"):
        fw.minimize(cube_root, fw.Box(0, 1), prove=True)
    with pytest.raises(ValueError, match="needs a Box"):
        fw.minimize(PMeans([0, 1]), fw.Ball(0, 1), prove=True)
    with pytest.raises(ValueError, match="needs a Box"):
        fw.certify(PMeans([0, 1]), mu, fw.Ball(0, 1), prove=True)
