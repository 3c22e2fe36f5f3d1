"""Exact designs against orthogonal arrays, published values and exhaustive search."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from fwprob.objectives import OptimalDesign
from fwprob.objectives.design.exact._score import Score

from .problems import quadratic

MAIN_EFFECTS, SURFACE = OptimalDesign(lambda x: jnp.append(1, x)), OptimalDesign(quadratic)
LEVELS = np.array([-1, -0.7, -0.3, 0.1, 0.2, 0.5, 0.8, 1])
slow = pytest.mark.slow


def cube(factors):
    return fw.Box(-np.ones(factors), 1)


def sheet(design):
    return np.repeat(*design, axis=0)


def parabola(x):
    return [1, x, x**2]


ARRAYS = [(runs, factors) for runs in (4, 8, 12) for factors in range(1, runs)]


@pytest.mark.parametrize(
    ("runs", "factors"), [pytest.param(*x, marks=[slow] * (x != (12, 11))) for x in ARRAYS]
)
def test_main_effects_get_an_orthogonal_array(runs, factors):
    domains = [fw.Product(*[fw.Points([-1, 1])] * factors), cube(factors)]
    X = np.column_stack([np.ones(runs), sheet(MAIN_EFFECTS.exact(domains[factors % 2], runs))])
    np.testing.assert_array_equal(X.T @ X, runs * np.eye(factors + 1))


@pytest.mark.parametrize(
    ("runs", "efficiency"),
    [(10, 0.863), *(pytest.param(*x, marks=slow) for x in [(12, 0.948), (15, 0.968)])],
)
def test_a_quadratic_in_three_factors_is_as_good_as_point_exchange(runs, efficiency):
    F = jax.vmap(quadratic)(sheet(SURFACE.exact(cube(3), runs)))
    assert (
        len(F) == runs
        and np.exp((np.linalg.slogdet(F.T @ F / runs)[1] + 7.45539591) / 10) >= efficiency
    )


@slow
def test_six_runs_slide_off_the_grid_to_box_and_drapers_design():
    inner = np.sort(abs(sheet(SURFACE.exact(cube(2), 6))).ravel())[:4]
    shortest = (4 - 13**0.5) / 3
    np.testing.assert_allclose(inner, shortest * np.array([1, 1, 3, 3]), atol=1e-5)


CRITERIA = {
    "D": ({}, lambda C: np.linalg.slogdet(C)[1]),
    "A": ({}, np.trace),
    "E": ({}, lambda C: np.linalg.eigvalsh(C)[-1]),
    "c": ({"c": [1, 2, 4]}, lambda C: [1, 2, 4] @ C @ [1, 2, 4]),
    "Ds": ({"subset": [0, 2]}, lambda C: np.linalg.slogdet(C[::2, ::2])[1]),
    "I": (
        {"region": LEVELS},
        lambda C: np.trace(C @ np.vander(LEVELS, 3, True).T @ np.vander(LEVELS, 3, True)),
    ),
}


@pytest.mark.parametrize(
    ("criterion", "repeats", "bounds", "previous"),
    [
        ("D", True, None, []),
        ("D", False, (-np.inf, -0.15), []),
        pytest.param("D", True, (0.1, 0.1), [1, 1], marks=slow),
        *(
            pytest.param(name, *case, marks=slow)
            for name in ("A", "E", "c", "Ds", "I")
            for case in [(True, (0.3, np.inf), []), (False, None, [-1, 0])]
        ),
    ],
)
def test_it_matches_an_exhaustive_search(criterion, repeats, bounds, previous):
    (options, of_covariance), runs = CRITERIA[criterion], 5
    options = options | ({"previous_runs": previous, "new_runs": runs} if previous else {})
    lower, upper = bounds or (-np.inf, np.inf)

    def value(x):
        F = np.vander(np.append(x, previous), 3, True)
        is_allowed = lower - 1e-9 <= np.mean(x) <= upper + 1e-9 and np.linalg.matrix_rank(F) == 3
        return of_covariance(np.linalg.inv(F.T @ F)) if is_allowed else np.inf

    held = [fw.Moment(lambda x: x, *bounds)] if bounds else []
    model = OptimalDesign(parabola, criterion, **options)
    settings, counts = model.exact(fw.Points(LEVELS), runs, repeats=repeats, constraints=held)
    every = itertools.combinations_with_replacement if repeats else itertools.combinations
    assert counts.sum() == runs and (repeats or counts.max() == 1)
    assert set(settings[:, 0]) <= set(LEVELS)
    assert value(settings.repeat(counts)) == pytest.approx(min(map(value, every(LEVELS, runs))))


@slow
def test_a_budget_on_an_interval_is_met_and_no_fine_grid_does_better():
    held, ticks = [fw.Moment(lambda x: x, upper=-0.3)], np.linspace(-1, 1, 41)
    x = sheet(OptimalDesign(parabola).exact(cube(1), 4, constraints=held))[:, 0]
    grid = np.array([*itertools.combinations_with_replacement(ticks, 4), x])
    F = grid[grid.mean(axis=1) <= -0.3 + 1e-9][..., None] ** np.arange(3)
    determinants = np.linalg.det(F.mT @ F)
    assert (
        x.mean() == pytest.approx(-0.3, abs=1e-9) and determinants[-1] >= determinants.max() - 1e-9
    )


@slow
def test_raw_units_repeats_and_keys():
    cubic, box = OptimalDesign(lambda x: [1, x, x**2, x**3]), fw.Box(0, 5000)
    settings, counts = cubic.exact(box, 12, key=jax.random.key(1))
    np.testing.assert_allclose(settings[:, 0], [0, 1381.966, 3618.034, 5000], atol=1e-2)
    assert counts.tolist() == [3] * 4
    apart, ones = cubic.exact(box, 12, repeats=False)
    assert len(np.unique(apart)) == 12 == ones.sum() and 0 <= apart.min() <= apart.max() <= 5000
    np.testing.assert_allclose(apart, sheet((settings, counts)), atol=0.1)
    np.testing.assert_array_equal(cubic.exact(box, 6)[0], cubic.exact(box, 6)[0])


@slow
def test_a_singular_design_needs_fewer_runs_than_parameters():
    def mean(t, theta):
        return theta[0] * (jnp.exp(-theta[1] * t) - jnp.exp(-theta[2] * t))

    model = OptimalDesign.nonlinear(
        mean, [21.8, 0.05884, 4.298], "c", c=lambda t: t[0] * (1 / t[1] - 1 / t[2])
    )
    settings, counts = model.exact(fw.Box(0, 48), 2)
    assert counts.tolist() == [1, 1] and np.isfinite(model(settings, counts / 2))


@slow
@pytest.mark.parametrize("standardize", [False, True])
def test_a_robust_design_matches_an_exhaustive_search(standardize):
    x, rates = np.linspace(0.1, 3, 12), np.array([0.5, 1, 4])
    model = OptimalDesign.nonlinear(
        lambda x, t: jnp.exp(-t * x), fw.Points(rates), standardize=standardize
    )

    def least_information(x):
        return np.min(((x[:, None] * np.exp(-rates * x[:, None])) ** 2).mean(axis=0) / units)

    units = ((x[:, None] * np.exp(-rates * x[:, None])) ** 2).max(axis=0) ** standardize
    best = max(
        least_information(np.array(c)) for c in itertools.combinations_with_replacement(x, 4)
    )
    assert least_information(sheet(model.exact(fw.Points(x), 4))[:, 0]) == pytest.approx(best)


@slow
@pytest.mark.parametrize(
    "domain",
    [
        fw.Ball([0, 0], 1),
        fw.Region(cube(2), lambda x: 0.25 - x @ x),
        fw.Union(fw.Points([[0, 0]]), fw.Sphere(2)),
    ],
)
def test_other_domains(domain):
    settings, counts = SURFACE.exact(domain, 12)
    np.testing.assert_allclose(domain.project(settings), settings, atol=1e-9)
    assert (
        SURFACE.efficiency(fw.Measure(settings, counts), fw.minimize(SURFACE, domain).measure)
        > 0.97
    )


@given(st.integers(0, 10**6), st.sampled_from(["D", "L"]), st.booleans())
def test_the_exchange_formulas_give_the_exchanged_designs_scores(seed, criterion, is_worst):
    rng = np.random.default_rng(seed)
    held, own, shared = (rng.normal(size=(2, 1, *shape, 3)) for shape in [(6,), (6, 2), (4,)])
    prior = None if is_worst else np.array([0.3, 0.7])
    score = Score(
        criterion,
        rng.normal(size=(2, 3, 2)),
        np.eye(3) / 9,
        rng.random(2),
        1 + rng.random(2),
        prior,
    )
    M = score.information(held)
    predicted = score.exchanges(M, score.values(M), held, own, shared)
    run, column = rng.integers(6, size=2)
    held[:, :, run] = own[:, :, run, column] if column < 2 else shared[:, :, column - 2]
    assert predicted[run, column] == pytest.approx(score(score.information(held)))


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"runs": 2}, "2 runs cannot estimate the model's 3 parameters.*at least 3"),
        ({"runs": 2.5}, "runs must be a whole number"),
        ({"runs": 9, "repeats": False}, "only 8 settings"),
        ({"constraints": [fw.Constraint(SURFACE, 1)]}, "list of fw.Moment"),
        ({"constraints": [fw.Moment(lambda x: x, upper=-2)]}, "even with fractions of a run"),
        ({"constraints": [fw.Moment(lambda x: x, upper=-0.9)]}, "within the constraints.*Add runs"),
        pytest.param(
            {"constraints": [fw.Moment(lambda x: x, 0.001, 0.001)]},
            "although fractions",
            marks=slow,
        ),
    ],
)
def test_bad_input(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        OptimalDesign(parabola).exact(fw.Points(LEVELS), **{"runs": 5} | options)
