"""This fwprob and its first release, each in a process of its own."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runs import MissingPeer

_VARIABLE = "FWPROB_39A1688_PYTHON"


class Fit(NamedTuple):
    atoms: np.ndarray
    weights: np.ndarray
    seconds: float
    """Without compilation."""
    converged: bool
    first_call: float = np.nan
    megabytes: float = np.nan
    history: Any = None
    """The seconds and the values after each step."""


Fitter = Callable[[np.ndarray, Any, float, float], Fit]
"""From the observations, their scale, the tolerance and the most seconds."""


@contextlib.contextmanager
def _worker(python: str, path: str) -> Iterator[Fitter]:
    command = [python, Path(__file__).with_name("release_worker.py")]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes) as process,
    ):

        def fit(y: np.ndarray, scale: Any, tol: float, limit: float) -> Fit:
            np.savez(file := Path(folder) / "problem.npz", y=y, scale=scale, tol=tol, limit=limit)
            print(file, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"The solve under {python} failed, with the error above.")
            with np.load(file) as answer:
                return Fit(**{name: answer[name][()] for name in answer})

        yield fit


def current() -> contextlib.AbstractContextManager[Fitter]:
    return _worker(sys.executable, str(Path(__file__).parents[2]))


def first_release() -> contextlib.AbstractContextManager[Fitter]:
    """It needs JAX 0.10, and so an environment of its own."""
    if _VARIABLE in os.environ:
        return _worker(os.environ[_VARIABLE], "")

    def missing(*_: Any) -> Fit:
        raise MissingPeer(f"fwprob at 39a1688 (set {_VARIABLE}, as docs/benchmarks.md says)")

    return contextlib.nullcontext(missing)
