"""Integrals and rows that are found in plain functions, judged against the functions themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import fwprob as fw
from fwprob._domains import View
from fwprob._functionals import bind
from fwprob._functionals.structure import found, with_structure
from fwprob._numerics import kernels
from fwprob._numerics.sequences import FIXED_SEED
from fwprob.objectives import GaussianMixture

from .spellings import DECLINED, FOUND, LONG, Y, nll, pair_energy

SQUARE, LINE = fw.Box([-1, -1], 1), fw.Box(-5, 15)


def found_in(function):
    return with_structure(bind(function, (), View(2), FIXED_SEED))


def assert_same_function(J, function, rng, slopes=True):
    """On another number of atoms than any trace had, and with most of the mass on one."""
    atoms, weights = rng.uniform(-1, 1, (6, 2)), rng.dirichlet(np.ones(6))
    atoms, weights = np.array([atoms, atoms]), np.array([weights, 0.005 * weights])
    atoms[1, 0], weights[1, 0] = 0.999, weights[1, 0] + 0.995

    def compare(atoms, weights):
        if not slopes:
            return J.value(atoms, weights), function(atoms, weights)
        value, (by_atoms, by_weights) = jax.value_and_grad(function, (0, 1))(atoms, weights)
        own = value, by_weights - weights @ by_weights, by_atoms / weights[:, None]
        return tuple(J.gradient(atoms, weights)[0]), own

    compiled = jax.jit(compare)
    for measure in zip(atoms, weights, strict=True):
        for ours, theirs in zip(*map(jax.tree.leaves, compiled(*measure)), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", FOUND)
def test_a_usual_spelling_is_found(name):
    function, words = FOUND[name]
    binding = found_in(function)
    assert words in binding.account
    slopes = name in ("own rule", "pair penalty", "Fourier", "design, roots", "shifted by hand")
    assert_same_function(binding.functional, function, np.random.default_rng(0), slopes)


@pytest.mark.parametrize("name", DECLINED)
def test_a_near_miss_stays_plain_and_the_reason_is_given(name):
    function, words = DECLINED[name]
    binding = found_in(function)
    assert binding.plain is None and words in binding.account


def random_program(rng):
    """A kernel, a sum over the atoms, a loss and a total. Some choices break the structure."""
    # As many rows as a trace has atoms, or as an atom has coordinates, invite a mix-up of axes.
    rows = rng.choice([2, 13, 17, 30, 120])
    y, s, X = rng.normal(size=rows), rng.uniform(0.5, 2, rows), rng.normal(size=(rows, 2))
    kernels = [
        lambda a: norm.pdf(y[:, None], a[:, 0], s[:, None]),
        lambda a: jnp.exp(-((X[:, None] - a) ** 2).sum(axis=2)) / s[:, None],
        lambda a: jax.nn.sigmoid(a @ X.T + y).T,
        lambda a: 1 / (1 + (jnp.cumsum(y)[:, None] - a[:, 1]) ** 2),
        lambda a: jnp.exp(jnp.outer(y, a[:, 0])) * (2 + a[:, 1]),
        lambda a: jax.nn.softmax(X @ a.T, axis=0),
        lambda a: jax.nn.softmax(X @ a.T, axis=1),
        lambda a: jnp.exp(jnp.roll(X @ a.T, 1, axis=0) - y[:, None]),
        lambda a: jnp.exp(jnp.outer(y, a[::-1, 0])),
    ]
    sums = [
        lambda K, w: K @ w,
        lambda K, w: (w * K).sum(axis=1),
        lambda K, w: jnp.einsum("j,ij->i", w / 2, K) * s,
        lambda K, w: jnp.exp(logsumexp(jnp.log(K), axis=1, b=w)),
        lambda K, w: (K * jnp.sqrt(w)) @ jnp.sqrt(w),
        lambda K, w: (K @ w) ** 2 / (K**2 @ w),
        lambda K, w: K @ (w + 0.1),
        lambda K, w: K @ jnp.where(w > 0.99, 0.5, w),
    ]
    losses = [
        lambda m: -jnp.log(m),
        lambda m: -s * jnp.log(2 * m) + y,
        lambda m: jnp.log(m) ** 2,
        lambda m: (m - y) ** 2,
        lambda m: m - s * jnp.log(m),
        lambda m: -jnp.log(m / m.sum()),
        lambda m: (m - m[0]) ** 2,
        lambda m: jnp.arange(rows) * m,
        lambda m: jnp.where(y > 0, jnp.log(m), m[::-1]),
    ]
    totals = [jnp.mean, jnp.sum, lambda t: 3 - s @ t / 7, logsumexp, lambda t: t.mean() * t.sum()]
    totals += [lambda t: t[1:].sum(), lambda t: t.mean() + (t**2).sum() / len(t)]
    extras = [
        lambda a, w: 0.0,
        lambda a, w: 1.5 + w @ a[:, 0] ** 2,
        lambda a, w: jnp.log(w @ jnp.exp(a[:, 1])),
        pair_energy,
        lambda a, w: jnp.where(w @ a[:, 0] > 0.98, 5 * w @ a[:, 1], 0),
    ]
    K, m, loss, total, extra = (
        x[rng.integers(len(x))] for x in (kernels, sums, losses, totals, extras)
    )
    return lambda a, w: total(loss(m(K(a), w))) + extra(a, w)


@pytest.mark.parametrize("seeds", [range(24), pytest.param(range(24, 60), marks=pytest.mark.slow)])
def test_a_found_form_is_the_same_function_on_random_programs(seeds):
    count = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        binding = found_in(function := random_program(rng))
        assert "taking it apart" not in binding.account
        if binding.plain is not None:
            assert_same_function(binding.functional, function, rng, slopes=seed % 3 == 0)
            count += 1
    assert len(seeds) / 4 < count < len(seeds)


def bumps(size, seed=0):
    rng = np.random.default_rng(seed)
    return rng.choice([-1.0, 1.0, 10.0], size) + rng.standard_normal(size)


def test_many_rows_get_hints_and_a_summary_that_vouches_for_a_rare_precise_row():
    y, s = bumps(20_000), np.ones(20_000)
    y[7], s[7] = 5.3, 1e-5

    def scaled(atoms, weights, y, s):
        return -jnp.log(norm.pdf(y[:, None], atoms[:, 0], s[:, None]) @ weights).mean()

    assert fw.Problem(scaled, LINE, args=(y, s)).functional.summary.row_hints is not None
    sol = fw.minimize(scaled, LINE, args=(y, s))
    atoms, weights = np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)
    density = norm.pdf(y[:, None], atoms[:, 0], s[:, None]) @ weights
    points = np.append(np.linspace(-5, 15, 400), 5.3)
    h = 1 - (1 / density) @ norm.pdf(y[:, None], points, s[:, None]) / len(y)
    assert sol.converged and h.min() > -2 * sol.tol
    assert sol.value == pytest.approx(-np.log(density).mean(), abs=1e-12)


def test_the_sum_of_the_weights_is_one_only_if_the_mass_is():
    def shape_and_size(atoms, weights):
        return (weights @ atoms[:, 0] / weights.sum() - 0.3) ** 2 + (weights.sum() - 2) ** 2

    assert fw.minimize(shape_and_size, fw.Box(0, 1)).value == pytest.approx(1)
    sol = fw.minimize(shape_and_size, fw.Box(0, 1), mass=(1, 3))
    assert [sol.measure.mass, *sol.measure.mean()] == pytest.approx([2, 0.3], abs=1e-4)


def test_other_lengths_of_data_share_their_kernels():
    fw.minimize(nll, LINE, args=(bumps(100),))
    before = set(kernels._cache)
    sol = fw.minimize(nll, LINE, args=(y := bumps(131, 1),))
    assert sol.converged and set(kernels._cache) == before
    assert sol.value == pytest.approx(fw.minimize(GaussianMixture(y), LINE).value, abs=1e-7)


def test_a_likelihood_that_would_underflow_is_kept_in_logarithms():
    sol = fw.minimize(nll, fw.Box(-1, 1), args=(np.append(Y, 60),))
    logs = norm.logpdf(np.append(Y, 60)[:, None], sol.measure.atoms[:, 0])
    assert sol.converged
    assert sol.value == pytest.approx(-logsumexp(logs, 1, sol.measure.weights).mean())


def test_a_penalty_beside_the_rows_gives_the_answer_of_the_function_as_written():
    def penalised(atoms, weights):
        return nll(atoms, weights, LONG) + pair_energy(atoms, weights) / 50

    def hidden(atoms, weights):
        return penalised(*jax.lax.optimization_barrier((atoms, weights)))

    assert "lighter term" in fw.check_objective(penalised, fw.Box(-3, 3))
    sol = fw.minimize(penalised, fw.Box(-3, 3))
    plain = fw.certify(hidden, sol.measure, fw.Box(-3, 3))
    assert "No structure" in fw.check_objective(hidden, fw.Box(-3, 3))
    assert sol.converged and plain.gap <= 2 * sol.tol
    assert sol.value == pytest.approx(plain.value, abs=1e-12)


def test_a_form_that_disagrees_with_its_function_is_not_used(monkeypatch):
    def function(atoms, weights):
        return (weights @ atoms[:, 0] - 0.123) ** 2

    def other(atoms, weights):
        return (weights @ atoms[:, 0] - 0.456) ** 2

    wrong = found.find_structure(bind(other, (), View(1), FIXED_SEED).functional.source, True)
    monkeypatch.setattr(found._Plan, "on_data_of", lambda *_: wrong)
    assert "another value" in fw.check_objective(function, fw.Box(0, 1))
    h = fw.influence(function, fw.Measure([0.5], [1]))
    assert h([1.0]) == pytest.approx([0.5 - 0.123])


@pytest.mark.parametrize("form", ["floor outside", "floor and factor inside", "Composite"])
def test_a_few_precise_rows_are_noticed_in_a_likelihood_that_is_not_in_logarithms(form):
    rng = np.random.default_rng(1)
    x, slopes = rng.uniform(0.5, 2, 400), np.array([-2.7, 0.4, 0.9, 3.3])
    y, scale = rng.choice([-1, 2], 400) * x + rng.normal(size=400), np.ones(400)
    y[:4], scale[:4] = x[:4] * slopes, 1e-5

    def density(slope, row):
        return jnp.exp(-(((row[1] - row[0] * slope) / row[2]) ** 2) / 2) / row[2]

    rows = x, y, scale
    objective = {
        "floor outside": lambda a, w: -jnp.log(w @ density(a, rows) + 1e-3).mean(),
        "floor and factor inside": lambda a, w: (
            -jnp.log(w @ (density(a, rows) / (9 + a) + 1e-3)).mean()
        ),
        "Composite": fw.Composite(density, lambda p, _: -jnp.log(p[0] + 1e-3), rows),
    }[form]
    sol = fw.minimize(objective, fw.Box(-4, 4))
    assert sol.converged and abs(sol.measure.atoms - slopes).min(axis=0).max() < 1e-6


def test_the_total_size_of_signed_weights_is_an_integral():
    def function(atoms, weights):
        signed = weights * atoms[:, -1]
        return (signed @ atoms[:, 0] - 1) ** 2 + abs(signed).sum()

    binding = found_in(function)
    assert "a function of 2 integrals." in binding.account
    assert_same_function(binding.functional, function, np.random.default_rng(0))


def test_the_coordinates_of_the_atoms_are_not_taken_for_rows_under_a_trace():
    def distance(atoms, weights, target):
        return weights @ ((atoms - target) ** 2).sum(axis=1)

    def value(target):
        problem = fw.Problem(distance, fw.Box([0, 0], [4, 2]), args=(target,))
        return problem.linearize(fw.Measure([[3.0, 2]], [1.0])).value

    assert float(jax.jit(value)(np.array([3, 2.5]))) == pytest.approx(0.25)
