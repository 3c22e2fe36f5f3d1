"""Fits Gaussian mixtures with whichever fwprob this Python has. It uses only released names.

Each line of input names a file that holds a problem, which is replaced by one with the answer.
"""

import resource
import sys
import time

import jax
import numpy as np

import fwprob as fw


def peak_megabytes() -> int:
    # On Linux a child inherits its parent's peak in `ru_maxrss`, but not in VmHWM.
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1024
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 2**20


def _fit(y: np.ndarray, scale: np.ndarray, tol: float, limit: float) -> dict[str, object]:
    began, model = time.perf_counter(), fw.objectives.GaussianMixture(y, scale)
    box = fw.Box(y.min(axis=0), y.max(axis=0))
    sol = fw.minimize(model, box, tol=tol, max_seconds=limit, progress=False)
    return {
        "atoms": np.asarray(sol.measure.atoms),
        "weights": np.asarray(sol.measure.weights),
        "seconds": time.perf_counter() - began,
        "converged": bool(sol.converged),
        "history": np.array([sol.history.seconds, sol.history.value]),
    }


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union. JAX reports a nested trace within its parent's span as well."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(end, reached)
    return total


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    compiling: list[tuple[float, float]] = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, *span, **_: compiling.append(span) if "/compile/" in event else None
    )
    for line in sys.stdin:
        with np.load(path := line.strip()) as saved:
            problem = saved["y"], saved["scale"], float(saved["tol"]), float(saved["limit"])
        compiling.clear()
        answer = first = _fit(*problem)
        peak, seconds = peak_megabytes(), float(first["seconds"])  # type: ignore[arg-type]
        if not first["converged"]:  # A second run would take as long, and stop short as well.
            answer = first | {"seconds": seconds - covered(compiling)}
        elif covered(compiling) > 0.02 * seconds:
            answer = _fit(*problem)
        np.savez(path, **answer, first_call=seconds, megabytes=peak)  # type: ignore[arg-type]
        print("done", flush=True)


if __name__ == "__main__":
    main()
