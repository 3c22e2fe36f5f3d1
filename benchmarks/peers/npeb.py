"""The package npeb with its defaults, in a process that can be stopped.

It weights the observations with CVXPY, and then takes ten steps of EM. This file is also the
program of that process, so it imports nothing from the suite until it is called.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

_VARIABLE = "FWPROB_NPEB_PYTHON"
"""Names the Python that has npeb, if this one does not."""


def npeb(y: np.ndarray, scale: Any, limit: float) -> tuple[float, np.ndarray, np.ndarray] | None:
    """Seconds, atoms and weights; or None, if it has no answer in `limit` seconds of fitting."""
    from ..runs import MissingPeer

    missing = MissingPeer(f"npeb (pip install npeb cvxpy, here or in the Python at {_VARIABLE})")
    with tempfile.TemporaryDirectory() as folder:
        precision = np.broadcast_to(np.reshape(scale, (-1, 1)) ** -2.0, y.shape)
        np.savez(file := Path(folder) / "fit.npz", y=y, precision=precision)
        # -P keeps this file, which has the package's name, off the path.
        command = [os.environ.get(_VARIABLE, sys.executable), "-P", __file__, file]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            if "ready\n" not in process.stdout:  # Its imports are no part of its time.
                raise missing
            try:
                if process.wait(limit):
                    raise RuntimeError("npeb failed, with the error above.")
            except subprocess.TimeoutExpired:
                process.kill()
                return None
        with np.load(file) as answer:
            return float(answer["seconds"]), answer["atoms"], answer["weights"]


def _fit(path: str) -> None:
    try:
        import cvxpy  # noqa: F401
        from npeb import GLMixture
    except ImportError:
        return
    with np.load(path) as saved:
        y, precision = saved["y"], saved["precision"]
    print("ready", flush=True)
    began, model = time.perf_counter(), GLMixture("diagonal")
    # Without scaled rows, densities in ten dimensions lie below the conic solver's tolerance.
    model.fit(y, precision, row_condition=True, score_every=None)
    np.savez(path, seconds=time.perf_counter() - began, atoms=model.atoms, weights=model.weights)


if __name__ == "__main__":
    _fit(sys.argv[1])
