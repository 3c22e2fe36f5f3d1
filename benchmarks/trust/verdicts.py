"""What makes an answer false: its true gap against its `tol`, and its true error against a size
that the problem sets. The second catches a `tol` that is itself too loose."""

from typing import NamedTuple

import numpy as np

import fwprob as fw

from .densities import DensityProblem
from .families import Case

RIGHT = "converged", "found infeasible", "found escaping"
ALLOWED = *RIGHT, "float32's limit"
UNFINISHED = "unconfirmed", "stalled"
OUTCOMES = *ALLOWED, "false", *UNFINISHED, "raised"

_ACCURACY = 1e-5
"""The error allowed in J, as a part of the problem's size: a hundred times the default's aim."""
_DENSITY_ACCURACY = 1e-3
"""The same for a density, whose default tolerance in the plane is a hundred times looser."""
_JUDGES_ROUNDING = 1e-12
"""As a part of the problem's size."""


class Verdict(NamedTuple):
    outcome: str
    """One of `OUTCOMES`."""
    detail: str
    dim: int | None
    """The number of coordinates of an atom, unless the solve raised an error."""


def verdict_on(case: Case | DensityProblem, sol: fw.Solution, is_float32: bool) -> Verdict:
    is_density = isinstance(case, DensityProblem)
    outcome, detail = _of_density(case, sol) if is_density else _of_measure(case, sol, is_float32)
    return Verdict(outcome, detail, _arrays(sol.measure)[0].shape[1])


def _arrays(
    measure: fw.Measure | dict[str, fw.Measure], is_law: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Several measures are stacked, with each one's number as a last coordinate."""
    if isinstance(measure, fw.Measure):
        atoms, weights = np.asarray(measure.atoms, float), np.asarray(measure.weights, float)
        return atoms, weights / weights.sum() if is_law else weights
    atoms, weights = zip(*(_arrays(measure[key], is_law) for key in sorted(measure)), strict=True)
    numbered = [np.pad(x, ((0, 0), (0, 1)), constant_values=k) for k, x in enumerate(atoms)]
    return np.vstack(numbered), np.concatenate(weights)


def _claim(sol: fw.Solution, is_float32: bool = False) -> tuple[str, str]:
    """The outcome, if what the solve says is true."""
    status = fw.Status(int(sol.status)).name
    outcomes = {
        "CONVERGED": "converged",
        "INFEASIBLE": "found infeasible",
        "ESCAPED": "found escaping",
        "UNCONFIRMED": "unconfirmed",
        "PRECISION_LIMIT": "float32's limit" if is_float32 else "stalled",
    }
    return outcomes.get(status, "stalled"), f"{status} with gap {sol.gap:.1e}, tol {sol.tol:.1e}"


def _of_measure(case: Case, sol: fw.Solution, is_float32: bool) -> tuple[str, str]:
    outcome, claim = _claim(sol, is_float32)
    if outcome not in RIGHT:
        return outcome, claim
    if case.escapes != (outcome == "found escaping"):
        return "false", f"{claim}, but it has {'no' if case.escapes else 'a'} minimum"
    if case.escapes:
        return outcome, claim
    if case.feasible != (outcome == "converged"):
        return "false", f"{claim}, but it is {'feasible' if case.feasible else 'infeasible'}"
    if not case.feasible:
        return outcome, claim

    measure, tol = _arrays(sol.measure, case.is_law), float(sol.tol)
    gap = case.gap(*measure)
    value = float(sol.value) if case.value is None else case.value(*measure)
    # Where the optimum is not known, the gap bounds the error.
    excess = gap if case.optimum is None else value - case.optimum
    error = np.maximum(abs(excess), abs(value - float(sol.value)))
    allowed = _ACCURACY * case.size
    if is_float32:  # It promises no accuracy beyond what it reports.
        allowed += 2 * tol if case.optimum is None else float(sol.gap)
    is_right = gap <= 2 * tol + _JUDGES_ROUNDING * case.size and error <= allowed
    found = f"true gap {gap:.1e}, error {error:.1e} of {allowed:.1e} allowed"
    return outcome if is_right else "false", f"{claim}; {found}"


def _of_density(case: DensityProblem, sol: fw.Solution) -> tuple[str, str]:
    """Every such problem is feasible, and its error must be within its gap, converged or not."""
    outcome, claim = _claim(sol)
    error = np.inf if outcome == "found infeasible" else case.error(sol)
    allowed = min(sol.gap, _DENSITY_ACCURACY * case.size if sol.converged else np.inf)
    return outcome if error <= allowed else "false", f"{claim}; error {error:.1e}"
