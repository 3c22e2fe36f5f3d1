import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from fwprob.objectives import OptimalDesign
from fwprob.objectives.design._rounding import apportion

from .problems import cube, quadratic, random_measure

nonlinear = OptimalDesign.nonlinear
GRID = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=2)))
E_OPTIMUM = fw.Measure(GRID, 0.5 ** np.abs(GRID).sum(1) * np.where(GRID.any(1), 1, 2))
RATES = [0.05884, 4.298, 21.8]


def logistic(x, theta):
    return jax.nn.sigmoid(theta[0] + theta[1] * x[0])


def emax(x, theta):
    return theta[0] + theta[1] * x / (theta[2] + x)


def compartments(t, theta):
    return theta[2] * (jnp.exp(-theta[0] * t) - jnp.exp(-theta[1] * t))


def area(theta):
    return theta[2] * (1 / theta[0] - 1 / theta[1])


def symmetric(*values):
    return sorted([*values, *(-v for v in values)])


KNOWN = {  # the model, its domain, the optimum, and the support where it is unique
    "quintic": lambda: (
        OptimalDesign(lambda x: x ** jnp.arange(6)),
        cube(1),
        16.237611762,
        symmetric(1, 0.765055, 0.285232),
    ),
    "raw units": lambda: (
        OptimalDesign(lambda x: [1, x, x**2, x**3]),
        fw.Box(0, 5000),
        -88.61395129,
        [0, 1381.966, 3618.034, 5000],
    ),
    "logistic": lambda: (
        nonlinear(logistic, [0, 1], family="binomial"),
        fw.Box(-5, 5),
        2.993365191,
        symmetric(1.543405),
    ),
    "Bayesian": lambda: (
        nonlinear(logistic, [[-3, 1], [0, 1], [3, 1]], family="binomial"),
        fw.Box(-8, 8),
        3.862678567,
        symmetric(3.938233, 1.172154),
    ),
    "Emax": lambda: (nonlinear(emax, [0, 0.467, 25]), fw.Box(0, 150), 14.95393336, [0, 18.75, 150]),
    "compartments": lambda: (
        nonlinear(compartments, RATES),
        fw.Box(0, 48),
        -7.388692381,
        [0.228772, 1.388586, 18.416839],
    ),
    "singular c": lambda: (
        nonlinear(compartments, RATES, "c", c=area),
        fw.Box(0, 48),
        2193.885,
        [0.2327, 17.634],
    ),
    "square D": lambda: (OptimalDesign(quadratic), cube(2), 4.47177642, GRID),
    "square A": lambda: (OptimalDesign(quadratic, "A"), cube(2), 17.89217184, GRID),
    "square E": lambda: (OptimalDesign(quadratic, "E"), cube(2), 1 / 0.2, GRID),
    "three factors D": lambda: (OptimalDesign(quadratic), cube(3), 7.45539591, None),
    "three factors A": lambda: (OptimalDesign(quadratic, "A"), cube(3), 29.9254755, None),
    "five factors D": lambda: (OptimalDesign(quadratic), cube(5), 14.2699826, None),
    "five factors A": lambda: (OptimalDesign(quadratic, "A"), cube(5), 59.504707, None),
    "mixture": lambda: (
        OptimalDesign(lambda x: jnp.append(x, x * jnp.roll(x, 1))),
        fw.Simplex(3),
        19.068322982,
        np.vstack([np.eye(3), (1 - np.eye(3)) / 2]),
    ),
    # The slope of a quadratic is best estimated from the ends alone, with variance 1.
    "singular Ds": lambda: (OptimalDesign(quadratic, "D_s", subset=[1]), cube(1), 0, [-1, 1]),
}
SLOW = [
    "three factors D",
    "three factors A",
    "five factors A",
    "five factors D",
    "logistic",
    "Emax",
]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in KNOWN]
)
def test_known_designs(name):
    model, domain, optimum, support = KNOWN[name]()
    sol = fw.minimize(model, domain)
    assert sol.converged and model.efficiency_bound(sol.measure, sol.gap) > 0.999999
    assert sol.value == pytest.approx(optimum, rel=3e-7 if name == "singular c" else 1e-8, abs=3e-7)
    if support is not None:
        atoms = np.asarray(sol.measure.atoms)
        expected = np.reshape(support, (-1, 1, domain.dim))
        errors = (np.abs(atoms - expected) / (1 + np.abs(expected))).max(axis=2)
        assert len(atoms) == len(expected) and errors.min(axis=1).max() < 2e-4


def test_certify_is_honest_at_a_repeated_eigenvalue():
    model = OptimalDesign(quadratic, "E")
    assert np.linalg.eigvalsh(model.information(E_OPTIMUM))[:3] == pytest.approx([0.2] * 3)
    assert fw.certify(model, E_OPTIMUM, cube(2)).gap < 2e-6
    uniform = fw.certify(model, fw.Measure(GRID, np.ones(9)), cube(2))
    assert uniform.gap == pytest.approx(uniform.value - 5, abs=2e-6)


def features(points):
    x = np.asarray(points)[:, 0]
    return np.stack([np.ones_like(x), x, x**2], axis=1)


L = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
C = np.array([1.0, 2, -1])
MOMENTS = np.array([[1, 0, 1 / 3], [0, 1 / 3, 0], [1 / 3, 0, 1 / 5]])


def closed_form(criterion, M):
    """The criterion, and minus its derivative in M."""
    V = np.linalg.inv(M)
    if criterion == "D":
        return np.log(np.linalg.det(V)), V
    if criterion == "Ds":
        return np.log(np.linalg.det(V[1:, 1:])), V[:, 1:] @ np.linalg.inv(V[1:, 1:]) @ V[1:]
    top = np.linalg.eigh(V)[1][:, -1]
    W = {"A": np.eye(3), "c": np.outer(C, C), "L": L, "I": MOMENTS, "E": np.outer(top, top)}
    return np.trace(W[criterion] @ V), V @ W[criterion] @ V


@pytest.mark.parametrize(
    ("criterion", "options"),
    [
        ("D", {"previous_runs": [0.5, 0.5, -1], "new_runs": 9}),
        ("A", {}),
        ("E", {}),
        ("c", {"c": C}),
        ("L", {"L": L}),
        ("I", {"region": cube(1)}),
        ("Ds", {"subset": [1, 2]}),
    ],
)
def test_value_and_influence_match_the_closed_form(criterion, options):
    model = OptimalDesign(quadratic, criterion, **options)
    mu, points = random_measure(cube(1), 1), random_measure(cube(1), 2).atoms
    f, g, old = features(mu.atoms), features(points), features([[0.5], [0.5], [-1]])
    share = 0.75 if "new_runs" in options else 1
    M = share * (f.T * np.asarray(mu.weights)) @ f + (1 - share) * old.T @ old / 3
    value, G = closed_form(criterion, M)
    h = share * (mu.weights @ np.sum(f @ G * f, 1) - np.sum(g @ G * g, 1))
    np.testing.assert_allclose(model.information(mu), M)
    assert model(mu.atoms, mu.weights) == pytest.approx(value, rel=1e-11)
    np.testing.assert_allclose(fw.influence(model, mu)(points), h, rtol=1e-9)


def test_correlated_responses_and_a_weighted_prior():
    cov, prior = np.array([[1, 0.6], [0.6, 2]]), fw.Measure([[1, 2], [2, 0.5]], [0.3, 0.7])
    model = nonlinear(
        lambda x, t: t[0] * jnp.exp(-t[1] * x * jnp.array([1, 3])), prior, family=lambda _: cov
    )
    mu, expected = random_measure(fw.Box(0, 1), 1), 0
    t = np.asarray(mu.atoms) * [1, 3]
    for (a, b), probability in zip(prior.atoms, prior.weights, strict=True):
        F = np.stack([np.exp(-b * t), -a * t * np.exp(-b * t)], axis=1)
        M = np.average(F @ np.linalg.inv(cov) @ F.mT, 0, mu.weights)
        expected -= probability * np.log(np.linalg.det(M))
    assert model(mu.atoms, mu.weights) == pytest.approx(expected)


def test_a_factor_far_from_zero():
    # A shift changes the basis of the cubics by a triangular matrix, and so leaves det M alone.
    model = OptimalDesign(lambda x: x ** jnp.arange(4))
    sol = fw.minimize(model, fw.Box(1990, 2020))
    assert sol.converged and sol.value == pytest.approx(-88.61395129 - 12 * np.log(0.006), abs=1e-6)


def test_efficiency_and_its_bound():
    model, best = OptimalDesign(quadratic), fw.Measure([-1, 0, 1], [1, 1, 1])
    design = fw.Measure([-1, 0, 1], [1, 2, 1])
    assert model.efficiency(design, best) == pytest.approx((27 / 32) ** (1 / 3))
    assert model.efficiency(fw.Measure([-1, 1, 1], [1, 1, 1]), best) == 0
    # The largest variance of prediction is 4, against 3 parameters.
    gap = fw.certify(model, design, cube(1)).gap
    assert model.efficiency_bound(design, gap) == pytest.approx(3 / 4)


@given(weights=st.lists(st.floats(0.01, 1), min_size=3, max_size=3), runs=st.integers(3, 25))
def test_apportionment_is_the_most_efficient_of_all(weights, runs):
    weights = np.array(weights) / sum(weights)
    every = np.array([(a, b, runs - a - b) for a in range(runs) for b in range(runs - a)])
    counts = apportion(weights, runs)
    assert counts.sum() == runs
    assert (counts / weights).min() == pytest.approx((every / weights).min(axis=1).max())


def test_a_singular_optimum_is_estimable_with_a_solves_error():
    # The dose with a given effect is best estimated from that dose and from none, in equal shares.
    model = nonlinear(emax, [1, 2, 10], "c", c=lambda t: 0.5 * t[2] / (t[1] - 0.5))
    exact, found = (fw.Measure([0, 10 / 3 + error], [1, 1]) for error in (0, 3e-6))
    assert model.efficiency(found, exact) == pytest.approx(1, abs=1e-5)
    traced = jax.jit(lambda mu: model(mu.atoms, mu.weights))(found)
    assert traced == pytest.approx(float(model(exact.atoms, exact.weights)), rel=1e-5)
    with_a_trace = fw.Measure([0, 10 / 3 + 3e-6, 80], [1, 1, 1e-7])
    for design in (found, with_a_trace):
        assert model.round(design, 12)[1].tolist() == [6, 6]
    assert model.efficiency(fw.Measure([0, 3.4], [1, 1]), exact) == 0


def test_a_slight_move_reaches_no_other_setting_or_level():
    in_years = OptimalDesign(quadratic, "c", c=[1, 2010, 2010**2])
    assert in_years(np.array([[2000.0], [2020]]), np.full(2, 0.5)) == np.inf
    levels = OptimalDesign(lambda x: [1, x == 1, x == 2], "c", c=[1, 0, 0])
    assert levels(np.array([[1.0], [2]]), np.full(2, 0.5)) == np.inf


def test_rounding_drops_the_points_that_it_can_spare():
    model, design = OptimalDesign(quadratic), fw.Measure([-1, 0, 0.4, 1], [1, 1, 1e-6, 1])
    for runs in (3, 12):
        points, counts = model.round(design, runs)
        assert points.ravel().tolist() == [-1, 0, 1] and counts.tolist() == [runs / 3] * 3
    with pytest.raises(ValueError, match="2 runs.*cannot estimate"):
        model.round(design, 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: OptimalDesign(lambda x: [1, x, 2 * x]), r"cannot be identified.*2 of 3.*\[1, 2\]"),
        (lambda: OptimalDesign(lambda x: [1, x, 2 * x], "c", c=[0, 1, 0]), "cannot be identified"),
        (lambda: OptimalDesign(quadratic, "Q"), "criterion must be one of"),
        (lambda: OptimalDesign(quadratic, "c"), "needs c="),
        (lambda: OptimalDesign(quadratic, c=C), "does not use c"),
        (lambda: OptimalDesign(quadratic, "c", c=[1, 0]), "2 rows, but the model has 3"),
        (lambda: OptimalDesign(quadratic, "Ds", subset=[3]), "numbered from 0"),
        (lambda: OptimalDesign(quadratic, "L", L=-L), "semidefinite"),
        (lambda: OptimalDesign(quadratic, previous_runs=[0]), "new_runs"),
        (lambda: OptimalDesign(lambda x: np.sin(x)), "NumPy"),
        (lambda: nonlinear(emax, [0, 1, 2], family="normal"), "family must be"),
        (lambda: nonlinear(emax, [0, 1]), "out of bounds"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        fw.minimize(build(), fw.Box(0, 1))
