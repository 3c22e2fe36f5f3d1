import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm

import fwprob as fw

from .problems import (
    LIKELIHOODS,
    LINE,
    literal_h,
    mixture_h,
    nll,
    random_measure,
    scanned_gap,
    three_spikes,
)

Y = three_spikes(200)


def bind(likelihood):
    return lambda atoms, weights: likelihood(atoms, weights, Y)


FORMS = {
    **{likelihood.__name__: bind(likelihood) for likelihood in LIKELIHOODS},
    "composite": fw.Composite(lambda x: norm.pdf(Y, x[0]), lambda m: -jnp.mean(jnp.log(m))),
    "rows": fw.Composite(lambda x, y: norm.pdf(y, x[0]), lambda m, y: -jnp.log(m), data=Y),
    "logs": fw.Composite(lambda x, y: norm.logpdf(y, x[0]), lambda m, y: -m, data=Y, log=True),
    "model": fw.objectives.GaussianMixture(Y),
}


@pytest.mark.parametrize("form", FORMS)
@given(seed=st.integers(0, 10**6))
def test_matches_the_closed_form_and_averages_to_zero(form, seed):
    measure, points = random_measure(LINE, seed), np.random.default_rng(seed).uniform(-5, 15, 7)
    h = fw.influence(FORMS[form], measure)
    np.testing.assert_allclose(h(points), mixture_h(Y, measure, points), rtol=1e-9, atol=1e-12)
    assert abs(h(measure.atoms) @ measure.weights) < 1e-12


@pytest.mark.parametrize("form", FORMS)
def test_matches_the_definition_and_can_be_transformed(form):
    measure, x = random_measure(LINE, 3, 12), jnp.array([2.5])
    h = fw.influence(FORMS[form], measure)
    np.testing.assert_allclose(
        jax.jit(h)(x[None])[0], literal_h(FORMS[form], measure, x), rtol=1e-9
    )
    slope = np.diff(mixture_h(Y, measure, [2.5 - 1e-5, 2.5 + 1e-5])) / 2e-5
    np.testing.assert_allclose(jax.grad(lambda x: h(x[None])[0])(x), slope, rtol=1e-6)


@pytest.mark.parametrize("form", ["nll", "logs"])
def test_blocks_of_rows_and_of_probes_are_invisible(form):
    measure, points = random_measure(LINE, 0, 12), np.linspace(-5, 15, 5003)
    h = fw.influence(FORMS[form], measure)
    np.testing.assert_allclose(h(points), mixture_h(Y, measure, points), rtol=1e-9, atol=1e-12)


def test_composite_passes_the_row_and_then_args():
    rows = {"y": np.array([1.0, 2.0]), "power": np.array([1, 2])}
    objective = fw.Composite(
        lambda x, row, a: a * x[0] ** row["power"], lambda m, row, a: (m - row["y"]) ** 2 + a, rows
    )
    assert objective(jnp.array([[1.0], [3.0]]), jnp.array([0.5, 0.5]), 2.0) == (9 + 64) / 2 + 2


def test_an_outer_product_gives_the_variance_function_of_a_design():
    feature = fw.OuterProduct(lambda x: x ** jnp.arange(3))
    model = fw.Composite(feature, lambda M: -jnp.linalg.slogdet(M)[1])
    x = np.linspace(-1, 1, 9)
    h = fw.influence(model, fw.Measure([-1, 0, 1], [1, 1, 1]))
    np.testing.assert_allclose(h(x), 4.5 * x**2 * (1 - x**2), atol=1e-12)
    np.testing.assert_allclose(feature(jnp.array([2.0])), np.outer([1, 2, 4], [1, 2, 4]))


@pytest.mark.parametrize("rows", [31, 32, 129, 512, 513])
def test_padding_of_the_rows_is_invisible(rows):
    y = three_spikes(rows)
    measure = random_measure(LINE, rows, 12)
    found = fw.certify(fw.objectives.GaussianMixture(y), measure, LINE)
    assert found.value == pytest.approx(float(nll(measure.atoms, measure.weights, y)), rel=1e-13)
    assert found.gap == pytest.approx(scanned_gap(y, measure, -5, 15), rel=1e-6)


def test_points_of_the_wrong_dimension_are_refused():
    h = fw.influence(FORMS["nll"], random_measure(LINE, 0))
    with pytest.raises(ValueError, match=r"points must have shape \(m, 1\)"):
        h(np.zeros((4, 2)))
