"""What a solution's measure remembers of its problem, so that it is read rightly by itself."""

import jax
import numpy as np
import pandas as pd
import pytest

import fwprob as fw
from fwprob.objectives import Censored, GaussianMixture, Mixture, OptimalDesign

TIMES, inf = np.arange(1.0, 11), np.inf


def test_mass_that_outlives_the_study_is_at_no_finite_time(tmp_path):
    model = Censored(TIMES, np.where(TIMES < 3, TIMES, inf))
    sol = fw.minimize(model, model.domain())
    sol.measure.save(tmp_path / "law")
    own = fw.minimize(lambda atoms, weights: 2 * model(atoms, weights), model.domain())
    for law in (sol.measure, sol.trim().measure, fw.Measure.load(tmp_path / "law"), own.measure):
        assert law.quantile([0.1, 0.2, 0.21, 0.5, 1]).tolist() == [1, 2, inf, inf, inf]
        np.testing.assert_allclose(law.cdf([2, 10, 1e9, inf]), [0.2, 0.2, 0.2, 1])
        assert law.mean() == inf and law.cov() == inf
        assert law.integrate(lambda t: t[0].clip(max=10)) == pytest.approx(0.1 + 0.2 + 8)
    assert sol.to_frame().x.tolist() == [1, 2, inf]
    assert fw.minimize(model, model.domain(), init=sol.measure).converged
    x, heights = fw.plot.cdf(sol).lines[0].get_data()
    assert x[-1] == 10 and heights.max() == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("at", "lower", "upper"), [(0, -1000, 700), (1e-3, -10, 30), (2010, 2000, 2025)]
)
def test_a_singular_optimum_is_estimable_on_its_domains_scale(at, lower, upper):
    # The mean at one setting is best estimated from that setting alone, with a variance of 1.
    model = OptimalDesign(lambda x: [1, x, x**2], "c", c=[1, at, at**2])
    sol = fw.minimize(model, fw.Box(lower, upper))
    settings, runs = model.round(sol.measure, 5)
    assert runs.tolist() == [5] and model.efficiency_bound(sol.measure, sol.gap) > 0.9999
    for design in (fw.Measure([at], [1]), fw.Measure(settings, runs)):
        assert model.efficiency(design, sol.measure) == pytest.approx(1, abs=1e-5)
    assert model.efficiency(fw.Measure([at + 1e-3 * (upper - lower)], [1]), sol.measure) == 0


@pytest.mark.parametrize(("setting", "share"), [(0.9999, 1e-11), (1.001, 1e-14), (1.00001, 1e-8)])
def test_a_trace_of_a_run_does_not_spoil_a_singular_design(setting, share):
    model = OptimalDesign(lambda x: [1, x, x**2], "c", c=[1, 1, 1])
    design = fw.Measure([1 + 1e-9, setting], [1, share])
    assert model.efficiency(design, fw.Measure([1.0], [1])) == pytest.approx(1, abs=1e-6)
    traced = jax.jit(lambda *measure: model(*measure))(design.atoms, design.weights)
    assert traced == pytest.approx(1, abs=1e-6)


def test_a_trace_of_a_run_counts_where_the_target_needs_it():
    # The difference between the means at 2 and at 1 has a variance of 1/w₁ + 1/w₂.
    model = OptimalDesign(lambda x: [1, x, x**2], "c", c=[0, 1, 3])
    atoms, weights = np.array([[1.0], [2.0]]), np.array([1 - 1e-6, 1e-6])
    value, slopes = jax.value_and_grad(lambda w: model(atoms, w))(weights)
    assert value == pytest.approx((1 / weights).sum())
    np.testing.assert_allclose(slopes, -(weights**-2), rtol=1e-6)


def test_a_fit_and_new_rows_keep_to_the_names_of_the_columns():
    frame = pd.DataFrame({"height": [1.5, 1.9], "mass": [55.0, 90.0]})
    flipped, model = frame[["mass", "height"]], GaussianMixture(frame)
    law = fw.minimize(model, model.domain()).measure
    assert GaussianMixture(flipped).log_likelihood(law) == pytest.approx(model.log_likelihood(law))
    own = Mixture(lambda x, row: -((row["y"] - x) ** 2).sum(), {"y": frame})
    np.testing.assert_allclose(own.log_density(law, {"y": flipped}), own.log_density(law))
