import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import fwprob as fw

from .problems import LINE, mixture_h, nll, random_measure, three_spikes

Y = three_spikes(50)


def squared_mean(atoms, weights):
    return ((weights @ atoms) ** 2).sum()


def test_one_dimension_draws_the_weights_and_h():
    measure, ax = random_measure(LINE, 0), plt.gca()
    assert fw.plot.measure(measure, ax=ax) is ax
    np.testing.assert_allclose(sorted(ax.lines[0].get_ydata()), np.sort(measure.weights))
    x, h = fw.plot.influence(nll, measure, LINE, args=(Y,)).lines[1].get_data()
    np.testing.assert_allclose(h, mixture_h(Y, measure, x), rtol=1e-8, atol=1e-12)
    assert (x.min(), x.max()) == (-5, 15)


@pytest.mark.parametrize(
    "domain", [fw.Ball([0, 0], 1), fw.Box([0, 0, 0], 1), fw.Sphere(2), fw.Points(np.eye(2))]
)
def test_more_dimensions_draw_the_atoms_over_h(domain):
    measure = random_measure(domain, 0)
    drawn = fw.plot.influence(squared_mean, measure, domain).collections[-1].get_offsets()
    np.testing.assert_allclose(drawn, np.unique(measure.atoms, axis=0)[:, :2])


def test_histories_are_compared():
    sol = fw.minimize(nll, LINE, fw.FrankWolfe(), args=(Y,), max_steps=5)
    ax = fw.plot.history({"a": sol, "b": sol})
    assert [line.get_label() for line in ax.lines] == ["a", "b"]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), sol.history.gap)


def test_the_demonstration_prints_the_optimum_and_saves_a_plot(tmp_path):
    picture = tmp_path / "demo.png"
    command = [sys.executable, "-m", "fwprob", "--output", picture]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "converged" in output and "2.58108002" in output and "16.15" in output
    assert plt.imread(picture).std() > 0


def test_hidden_coordinates_are_minimised_over():
    """h is (x₂ − x₀)² + x₁² less its mean, so its least over x₂ is x₁² less that."""
    cube, measure = fw.Box([-1] * 3, 1), fw.Measure([[-0.5, 0, -0.5], [0.7, 0, 0.7]], [1, 3])

    def valley(atoms, weights):
        return weights @ ((atoms[:, 2] - atoms[:, 0]) ** 2 + atoms[:, 1] ** 2)

    x, h = fw.plot.influence(valley, measure, cube, dims=[1]).lines[1].get_data()
    np.testing.assert_allclose(h, x**2, atol=1e-9)
    assert abs(fw.plot.influence(valley, measure, cube, dims=[0]).lines[1].get_ydata()).max() < 1e-3
    contours = fw.plot.influence(valley, measure, cube).collections[0]
    assert contours.zmax == pytest.approx(1, abs=1e-3)


def test_axes_are_named_from_a_data_frame_and_discs_have_a_legend():
    frame = pd.DataFrame({"height": [0.0, 0, 0, 50], "mass": [0.0, 0, 0, 70]})
    model = fw.objectives.GaussianMixture(frame)
    ax = fw.plot.measure(fw.minimize(model, model.domain()), dims=["mass", "height"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mass", "height")
    assert [text.get_text() for text in ax.get_legend().texts] == ["weight 0.75", "0.5", "0.25"]
    sizes = [handle.get_markersize() ** 2 for handle in ax.get_legend().legend_handles]
    np.testing.assert_allclose(sizes[::2], ax.collections[0].get_sizes(), rtol=1e-6)
    domain = fw.Product(fw.Box(frame.min(), frame.max()), fw.Points([1.0]))
    ax = fw.plot.influence(squared_mean, random_measure(domain, 0), domain, dims=[1, 2])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mass", "x[2]")


def test_the_distribution_function_steps_at_the_atoms():
    ax = fw.plot.cdf(fw.Measure([[3, 0], [1, 0], [3, 1]], [1, 2, 1]), names=["dose", "time"])
    x, heights = ax.lines[0].get_data()
    assert (x[1:-1].tolist(), heights.tolist(), ax.get_xlabel()) == ([1, 3], [0, 0.5, 1, 1], "dose")


def test_the_marginal_is_averaged_over_the_rows():
    law, scale = fw.Measure([[-1, 9], [2, 0]], [1, 3]), np.linspace(0.5, 2, 50)
    both = fw.objectives.GaussianMixture(
        np.c_[Y, Y], cov=scale[:, None, None] ** 2 * (np.eye(2) + 1) / 2
    )
    line = fw.Measure(law.atoms[:, 0], law.weights)
    own = fw.objectives.Mixture(
        lambda x, row: jax.scipy.stats.norm.logpdf(row["y"], x[0], row["scale"]),
        {"y": Y, "scale": scale},
        groups=np.arange(50) // 3,
    )
    for ax in (
        fw.plot.marginal(fw.objectives.GaussianMixture(Y, scale), line),
        fw.plot.marginal(both, law, column=0),
        fw.plot.marginal(own, line, column="y"),
    ):
        x, density = ax.lines[0].get_data()
        expected = scipy.stats.norm.pdf(x[:, None, None], [-1, 2], scale[:, None]) @ [0.25, 0.75]
        np.testing.assert_allclose(density, expected.mean(axis=1), atol=1e-12)
    ax = fw.plot.marginal(fw.objectives.BinomialMixture([0, 3], [1, 3]), fw.Measure([0.5], [1]))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.array([5, 7, 3, 1]) / 16)
    with pytest.raises(ValueError, match="column must name"):
        fw.plot.marginal(own, line)
