"""The R package ashr on its default grid, timed inside R."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ..runs import MissingPeer

_PRIORS = {"normal": "normal", "symmetric": "uniform", "unimodal": "halfuniform"}


def ashr(
    y: np.ndarray, scale: np.ndarray, prior: str, null_count: int, repeats: int
) -> list[float]:
    """Seconds for the fit; seconds with means and lfsr; and the penalised log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        np.append(y, scale).tofile(data := Path(folder) / "data")
        options = _PRIORS[prior], str(null_count), str(repeats)
        command = ["Rscript", Path(__file__).with_suffix(".R"), data, *options]
        try:
            output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
        except (OSError, subprocess.CalledProcessError) as error:
            raise MissingPeer("ashr (conda-forge's r-ashr)") from error
    return [*map(float, output.splitlines()[-1].split())]
