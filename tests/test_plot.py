import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fwprob as fw

from .problems import LINE, mixture_h, nll, random_measure, three_spikes

Y = three_spikes(50)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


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
