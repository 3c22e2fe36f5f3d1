"""The R package mixsqp, timed inside R, with the likelihood matrix included."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..runs import MissingPeer, Run


def mixsqp(y: np.ndarray, scale: Any, grid_size: int, repeats: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        np.append(y, np.broadcast_to(scale, len(y))).tofile(data := Path(folder) / "y")
        command = ["Rscript", Path(__file__).with_suffix(".R"), data, str(grid_size), str(repeats)]
        try:
            output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
        except (OSError, subprocess.CalledProcessError) as error:
            raise MissingPeer(
                "mixsqp (apt-get install r-cran-mixsqp libopenblas0-pthread)"
            ) from error
    seconds, *weights = map(float, output.splitlines()[-1].split())
    grid = np.linspace(y.min(), y.max(), grid_size)[:, None]
    return Run(f"mixsqp, {grid_size} points", [(seconds, grid, np.array(weights))])
