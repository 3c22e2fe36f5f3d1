"""Generated problems, each solved and then judged by a search that shares nothing with ours."""

import collections
import sys
import time
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

import fwprob as fw

from ..report import table
from .densities import DENSITIES, DensityProblem
from .families import FAMILIES as OVER_MEASURES

FAMILIES = OVER_MEASURES | DENSITIES


class Verdict(NamedTuple):
    outcome: str
    """One of `OUTCOMES`."""
    detail: str


OUTCOMES = "converged", "found infeasible", "false", "not converged", "refused"
RIGHT = OUTCOMES[:2]


def judge(family: str, seed: int) -> Verdict:
    """An answer is false if the judge finds a gap of over twice its tolerance, or if it mistakes
    whether the constraints can be met."""
    with jax.enable_x64("float32" not in family):
        case = FAMILIES[family](np.random.default_rng(seed))
        try:
            sol = case.solve()
        except ValueError as error:
            return Verdict("refused", str(error)[:100])
        if isinstance(case, DensityProblem):
            return _of_density(case, sol)
        if sol.status == fw.Status.INFEASIBLE:
            return Verdict("false" if case.feasible else "found infeasible", sol.message[:50])
        if not sol.converged:
            return Verdict("not converged", f"{sol.message[:50]} (gap {sol.gap:.1e})")
        mu, tol = sol.measure, float(sol.tol)
        atoms, weights = np.asarray(mu.atoms, float), np.asarray(mu.weights, float)
    with np.errstate(all="ignore"):
        gap = case.gap(atoms, weights / weights.sum()) if case.feasible else np.inf
    outcome = "converged" if gap <= 2 * tol + 1e-12 else "false"
    return Verdict(outcome, f"gap {gap:.1e}, reported {sol.gap:.1e}, tol {tol:.1e}")


def _of_density(case: DensityProblem, sol: fw.Solution) -> Verdict:
    """Every such problem is feasible, and its error must be within its gap, converged or not."""
    with np.errstate(all="ignore"):
        error = np.inf if sol.status == fw.Status.INFEASIBLE else case.error(sol)
    outcome = "converged" if sol.converged else "not converged"
    detail = f"error {error:.1e}, gap {sol.gap:.1e}, tol {sol.tol:.1e}. {sol.message[:40]}"
    return Verdict(outcome if error <= sol.gap else "false", detail)


def sweep(families: Iterable[str], seeds: Iterable[int]) -> str:
    rows, faults = [], []
    for family in families:
        began, verdicts = time.perf_counter(), {seed: judge(family, seed) for seed in seeds}
        counts = collections.Counter(verdict.outcome for verdict in verdicts.values())
        rows.append([family, *(counts[o] for o in OUTCOMES), time.perf_counter() - began])
        print(*rows[-1][:-1], file=sys.stderr, flush=True)
        faults += [
            f"- {family}, seed {seed}: {outcome}; {detail}"
            for seed, (outcome, detail) in verdicts.items()
            if outcome not in RIGHT
        ]
    rows.append(["all", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    return "\n\n".join([table(["Family", *OUTCOMES, "seconds"], rows), "\n".join(faults)])


def trust() -> str:
    """Twenty generated problems of each family, judged by independent searches in NumPy."""
    return sweep(FAMILIES, range(20))
