"""A path of penalties for an image of emitters, against FISTA on a grid.

The suite stops FISTA early. `python -m benchmarks.superresolution` gives it longer.
"""

import itertools
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

import fwprob as fw

from .data import SEEDS
from .emitters import NOISES, OBJECTIVES, Image
from .peers.fista import Fista
from .report import Report, table

_PIXELS, _EMITTERS = 64, 30
_PENALTIES = np.geomspace(0.9, 0.02, 20)
"""Of the least that empties the measure. The path runs from one atom to some that fit noise."""
_ERRORS = 1e-3, 1e-4, 1e-5
"""How far above our J, relatively, FISTA may stop. No grid reaches that J itself."""
_QUICK_PATIENCE = 45.0
"""Seconds for a path of FISTA's in the suite, which also leaves out the smallest error."""
_PATIENCE = 11
"""Otherwise it has so many times our seconds."""
_NODES_STRIDE = 32
"""Between the sizes of grid that are considered."""


class _Fit(NamedTuple):
    atoms: np.ndarray
    weights: np.ndarray
    penalty: float


def _our_path(image: Image, penalties: np.ndarray) -> tuple[float, list[_Fit], int]:
    """The seconds, the fits, and how many converged."""
    began, measure, fits, converged = time.perf_counter(), None, [], 0
    for penalty in penalties:
        sol = fw.minimize(
            OBJECTIVES[image.noise],
            fw.Box([0, 0], len(image.counts)),
            args=(image.counts, penalty),
            mass=(0, np.inf),
            init=measure,
            progress=False,
        )
        measure, converged = sol.measure, converged + bool(sol.converged)
        fits.append(_Fit(np.asarray(measure.atoms), np.asarray(measure.weights), penalty))
    return time.perf_counter() - began, fits, converged


def _on_grid(fit: _Fit, spacing: float) -> _Fit:
    """With each atom shared among the corners of its cell, which bounds the grid's optimum."""
    cells, within = np.divmod(fit.atoms / spacing - 0.5, 1)
    corners = np.array([*itertools.product((0, 1), repeat=2)])[:, None]
    shares = np.where(corners, within, 1 - within).prod(axis=2)
    atoms = spacing * (cells + corners + 0.5)
    return _Fit(atoms.reshape(-1, 2), (shares * fit.weights).ravel(), fit.penalty)


def _coarsest_grid(image: Image, fits: list[_Fit], error: float) -> int:
    """The nodes along each axis, for FISTA to get within the error at every penalty."""

    def suffices(nodes: int) -> bool:
        moved = (image.value(*_on_grid(fit, len(image.counts) / nodes)) for fit in fits)
        most = ((1 + error) * image.value(*fit) for fit in fits)
        return all(map(np.less_equal, moved, most))

    return next(filter(suffices, itertools.count(_NODES_STRIDE, _NODES_STRIDE)))


def fista_path(
    image: Image, targets: dict[float, float], nodes: int, patience: float
) -> tuple[float, int]:
    """The seconds, and at how many of the penalties it reached the target for J."""
    began, fista = time.perf_counter(), Fista(image, nodes)
    for done, (penalty, target) in enumerate(targets.items()):
        for value in fista.values(penalty):
            if value <= target:
                break
            if (seconds := time.perf_counter() - began) > patience:
                return seconds, done
    return time.perf_counter() - began, len(targets)


def superresolution(seeds: Sequence[int] = SEEDS, is_quick: bool = True) -> Iterator[str]:
    """30 emitters in 64 × 64 pixels, along 20 penalties, against FISTA on a grid. One seed."""
    ours, theirs = [], []
    for noise in NOISES:
        image = Image.drawn(noise, _PIXELS, _EMITTERS, seeds[0])
        penalties = image.emptying_penalty() * _PENALTIES
        jax.clear_caches()
        first = _our_path(image, penalties)[0]
        seconds, fits, converged = _our_path(image, penalties)
        worst = max(image.certificate_error(*fit) for fit in fits)
        ours.append([noise, seconds, first, converged, len(fits[-1].weights), worst])
        patience = _QUICK_PATIENCE if is_quick else _PATIENCE * seconds
        for error in _ERRORS[:-1] if is_quick else _ERRORS:
            nodes = _coarsest_grid(image, fits, error)
            targets = {fit.penalty: (1 + error) * image.value(*fit) for fit in fits}
            taken, done = fista_path(image, targets, nodes, patience)
            ratios = (f"{'over ' * (done < len(fits))}{taken / t:.2g}×" for t in (seconds, first))
            theirs.append([noise, f"{error:.0e}", f"{nodes}²", taken, done, *ratios])
            yield _tables(ours, theirs)


def _tables(ours: list[list[object]], theirs: list[list[object]]) -> str:
    own = [
        "Noise",
        "fwprob, s",
        "First call",
        "Converged",
        "Atoms at the end",
        "Certificate's error",
    ]
    peer = ["Noise", "Error in J", "Grid", "FISTA, s", "Penalties done", "Ratio", "On a first call"]
    return f"{table(own, ours)}\n\n{table(peer, theirs)}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    report = Report("superresolution")
    for tables in superresolution(is_quick=False):
        report.add("superresolution", tables)
