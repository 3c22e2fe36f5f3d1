"""The R package mixsqp, timed inside R."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..runs import MissingPeer, Run


def _fitted(table: np.ndarray, grid_size: int, repeats: int) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        table.T.tofile(data := Path(folder) / "table")
        settings = map(str, (len(table), grid_size, repeats))
        command = ["Rscript", Path(__file__).with_suffix(".R"), data, *settings]
        try:
            output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
        except (OSError, subprocess.CalledProcessError) as error:
            raise MissingPeer(
                "mixsqp (apt-get install r-cran-mixsqp libopenblas0-pthread)"
            ) from error
    seconds, *weights = map(float, output.splitlines()[-1].split())
    return seconds, np.array(weights)


def mixsqp(y: np.ndarray, scale: Any, grid_size: int, repeats: int) -> Run:
    """For a normal kernel. Making the likelihood matrix is part of its time."""
    rows = np.column_stack([y, np.broadcast_to(scale, len(y))])
    seconds, weights = _fitted(rows, grid_size, repeats)
    grid = np.linspace(y.min(), y.max(), grid_size)[:, None]
    return Run(f"mixsqp, {grid_size} points", [(seconds, grid, weights)])


def mixsqp_on(likelihoods: np.ndarray) -> tuple[float, np.ndarray]:
    """The seconds, and the weight of each column."""
    return _fitted(likelihoods, 0, 1)
