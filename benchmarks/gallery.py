"""The README's picture: `python -m benchmarks.gallery` solves four kinds of problem."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import fwprob as fw

from . import data
from .races import quadratic
from .report import save


def mixing_law(ax: Axes) -> fw.Solution:
    y = data.ring(100_000)
    model = fw.objectives.GaussianMixture(y)
    sol = fw.minimize(model, model.domain())
    ax.hist2d(*y.T, bins=60, range=[(-6, 6)] * 2, cmap="Greys", alpha=0.35, rasterized=True)
    fw.plot.measure(sol, ax=ax).set(title="A mixing law, from 100,000 points", aspect="equal")
    ax.set(xlim=(-6, 6), ylim=(-6, 6))
    return sol


def design(ax: Axes) -> fw.Solution:
    def unsafe(x: jax.Array) -> jax.Array:
        return 1 - (x[0] - 1) ** 2 - (x[1] - 1) ** 2

    sol = fw.minimize(
        fw.objectives.OptimalDesign(quadratic), fw.Region(fw.Box([-1, -1], 1), unsafe)
    )
    grid = np.mgrid[-1:1:200j, -1:1:200j]
    ax.contourf(*grid, unsafe(grid), levels=[-np.inf, 0], colors="0.9")
    fw.plot.measure(sol, ax=ax).set(title="An optimal design on a region", aspect="equal")
    ax.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    return sol


def worst_case(ax: Axes) -> fw.Solution:
    def minus_excess(atoms: jax.Array, weights: jax.Array) -> jax.Array:
        return -weights @ jnp.maximum(atoms[:, 0] - 2, 0)

    exponential = [1, 2, 6, 24]
    moments = fw.Moment(lambda x: x ** jnp.arange(1, 5), exponential, exponential)
    sol = fw.minimize(minus_excess, fw.Box(0, 20), constraints=[moments])
    fw.plot.measure(sol, ax=ax).set(title="The worst loss, given four moments", box_aspect=1)
    return sol


def density(ax: Axes) -> fw.Solution:
    def crowd(atoms: jax.Array, weights: jax.Array) -> jax.Array:
        x = atoms[:, 0]
        return weights @ (x**2 - 2) ** 2 / 4 + weights @ jnp.exp(-((x[:, None] - x) ** 2)) @ weights

    sol = fw.minimize(crowd, fw.Box(-3, 3), density=fw.Density(entropy=0.3, max=2.2))
    fw.plot.measure(sol, ax=ax).set(title="A crowd's density, under a cap", box_aspect=1)
    return sol


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(13, 3.5), layout="constrained")
    panels = mixing_law, design, worst_case, density
    for draw, ax in zip(panels, figure.subplots(1, len(panels)), strict=True):
        if not (sol := draw(ax)).converged:
            raise RuntimeError(f"{draw.__name__} did not converge: {sol.message}")
        ax.set(xlabel=None, ylabel=None)
        if legend := ax.get_legend():
            legend.remove()
    save(figure, "gallery")


if __name__ == "__main__":
    main()
