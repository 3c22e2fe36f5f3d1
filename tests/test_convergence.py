"""What `CONVERGED` and the other endings claim, on problems that once ended with a false claim."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import fwprob as fw
from benchmarks.trust import judge
from benchmarks.trust.families import ROWS, gaussian_case
from fwprob.objectives import BinomialMixture, GaussianMixture, PoissonMixture

from .problems import LINE, nll, three_spikes

pytestmark = pytest.mark.filterwarnings("error")
Y, UNIT = three_spikes(100), fw.Box(0, 1)


def fit(model, **options):
    return fw.minimize(model, model.domain(), **options)


def solved_and_judged(y, scale, form):
    case = gaussian_case(y, scale, np.array([y.min(axis=0), y.max(axis=0)]), form)
    sol = case.solve()
    with np.errstate(all="ignore"):
        return sol, case.gap(np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights))


@pytest.mark.parametrize(("outlier", "seeds"), [((300, 300), range(4)), ((1e4, 0), range(18, 21))])
def test_no_well_is_missed_in_a_box_that_one_row_stretches(outlier, seeds):
    for rng in map(np.random.default_rng, seeds):
        y = 2 * rng.normal(size=(ROWS, 2)) + rng.normal(size=(ROWS, 2))
        y[0] = outlier
        sol, gap = solved_and_judged(y, np.ones(ROWS), "model")
        assert sol.converged and gap <= sol.tol < 1e-6


@pytest.mark.slow
def test_a_plain_likelihood_with_many_narrow_wells_reaches_the_ready_models_value():
    for rng in map(np.random.default_rng, range(3)):
        scale = 10 ** rng.uniform(-4, 1, ROWS)
        y = (rng.standard_t(2, ROWS) + scale * rng.normal(size=ROWS))[:, None]
        sol, gap = solved_and_judged(y, scale, "plain")
        assert sol.converged and gap <= sol.tol < 1e-6


def test_a_flat_h_keeps_a_tolerance_that_can_be_met():
    outputs = np.linspace(-14, 14, 561)

    def minus_information(atoms, weights):
        density = jax.scipy.stats.norm.pdf(outputs[:, None], atoms[:, 0]) @ weights
        return 0.05 * jnp.sum(density * jnp.log(density)) + np.log(2 * np.pi * np.e) / 2

    power = fw.Moment(lambda x: x**2, upper=2.0)
    sol = fw.minimize(minus_information, fw.Box(-3, 3), constraints=[power])
    assert sol.converged and 1e-12 < sol.tol < 1e-7
    # A normal input, with no limit on its amplitude, attains Shannon's capacity.
    assert 0.99 * np.log(3) / 2 < -sol.value < np.log(3) / 2


def test_an_h_that_blows_up_excuses_no_large_gap():
    events, entries = np.array([[2.0], [3], [4]]), np.array([[1.0], [1], [2]])

    def delayed_entry(atoms, weights):
        times = atoms[:, 0]
        return -jnp.sum(jnp.log((times == events) @ weights) - jnp.log((times > entries) @ weights))

    assert fw.minimize(delayed_entry, fw.Box(0, 10)).tol < 1e-4


def test_the_default_tolerance_scales_with_the_objective_and_ignores_a_constant():
    def fit_of_mean(atoms, weights, factor, constant):  # h vanishes at its optimum.
        return factor * (weights @ atoms[:, 0] - 0.3) ** 2 + constant

    pairs = [(1.0, 0.0), (1e6, 0.0), (1e-6, 0.0), (1.0, 10.0)]
    solutions = [fw.minimize(fit_of_mean, UNIT, args=pair) for pair in pairs]
    ratios = [sol.tol / factor for sol, (factor, _) in zip(solutions, pairs, strict=True)]
    assert all(sol.converged for sol in solutions)
    assert 1e-13 < min(ratios) <= max(ratios) < min(3 * min(ratios), 1e-7)


def test_float32_is_blamed_only_in_float32():
    for dtype in ("float64", "float32"):
        sol = fw.minimize(nll, fw.Box(-5, 15), args=(Y,), tol=1e-30, dtype=dtype)
        assert not sol.converged and ("float32" in sol.message) == (dtype == "float32")


def test_max_steps_is_advised_only_where_it_is_not_set():
    def kinked(atoms, weights):
        x = atoms[:, 0]
        return jnp.maximum(weights @ (x - 0.2) ** 2, 2 * weights @ (x - 0.9) ** 2)

    free, limited = (fw.minimize(kinked, UNIT, max_steps=n) for n in (None, 500))
    assert free.status == limited.status == fw.Status.STALLED
    assert "max_steps" in free.message and "max_steps" not in limited.message


def masked_energy(atoms, weights):
    squares = (atoms - atoms.T) ** 2
    return weights @ jnp.where(squares > 0, jnp.exp(-9 * squares), 0) @ weights


@pytest.mark.parametrize(
    ("objective", "is_convex"),
    [
        (masked_energy, False),
        (lambda x, w: -((w @ x[:, 0] - 0.4) ** 2), False),
        (lambda x, w: -w @ abs(x - x.T) @ w, True),
        (lambda x, w: w @ jnp.sin(9 * x[:, 0]) + 1e9, True),
    ],
)
def test_only_an_objective_that_is_not_convex_is_called_so(objective, is_convex):
    sol = fw.minimize(objective, UNIT, max_steps=20)
    for text in (sol.message, repr(sol), sol._repr_html_()):
        assert ("not convex" in text) == (not is_convex)


def test_data_that_say_one_thing_are_fitted_exactly():
    for model, atom in [(PoissonMixture([0, 0, 0]), 0), (BinomialMixture([10, 10, 10], 10), 1)]:
        sol = fit(model)
        assert sol.converged and sol.value == pytest.approx(0, abs=1e-9)
        assert sol.measure.mean()[0] == pytest.approx(atom, abs=1e-9)


def widely_spread_counts(seed):
    rng = np.random.default_rng(seed)
    exposure = 10 ** rng.uniform(-1, 4, 300)
    return PoissonMixture(rng.poisson(rng.lognormal(0, 3, 300) * exposure), exposure)


def test_widely_spread_data_pass_the_checks():
    for model in map(widely_spread_counts, range(20)):
        assert "It is" in fw.check_objective(model, model.domain())


def test_rounding_between_twin_atoms_does_not_stall_the_last_step():
    assert fit(widely_spread_counts(19)).converged
    assert judge("binomial-model", 20184).outcome == "converged"


def test_a_kernel_far_narrower_than_the_domain_passes_the_checks():
    sol = fw.minimize(GaussianMixture(np.array([0.1, 0.4, 0.9]), 1e-7), LINE)
    assert sol.converged and sol.value == pytest.approx(-np.log(scipy.stats.norm.pdf(0) * 1e7 / 3))


def test_a_function_that_swings_far_faster_than_the_domain_passes_the_checks():
    assert "It is" in fw.check_objective(lambda x, w: w @ jnp.sin(1e9 * x[:, 0]), UNIT)


def test_a_slope_that_is_vast_on_the_boundary_passes_the_checks():
    # Its starting atoms lie at a probability of 1, where the likelihood's logarithm has a pole.
    assert judge("binomial-model", 10379).outcome == "converged"
