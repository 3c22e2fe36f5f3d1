"""The result of a solve."""

import dataclasses
import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ._inputs import is_traced
from ._measure import Measure, trimmed
from ._status import MESSAGES, Status


class History(eqx.Module):
    """One entry for each step. `seconds` counts from the call to `minimize`."""

    value: Float[Array, " steps"]
    gap: Float[Array, " steps"]
    num_atoms: Int[Array, " steps"]
    seconds: Float[Array, " steps"]


class Solution(eqx.Module):
    """A measure, and how far it is from optimal.

    Attributes:
        measure: the optimum if `converged`, and otherwise the best measure found.
        value: J at `measure`.
        gap: J less the best lower bound on its minimum; −min h for a smooth J. It comes from a
            search, so it is an estimate from below. If J is not convex it shows stationarity only.
        tol: the tolerance that the gap was held to.
        violation: of the constraints.
        status: why the solve ended, as a code of `Status`.
        steps: how many steps were taken.
        history: arrays `value`, `gap`, `num_atoms` and `seconds`.
    """

    measure: Measure
    value: Scalar
    gap: Scalar
    tol: Scalar
    violation: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: History
    _error: str = eqx.field(static=True, default="")

    @property
    def converged(self) -> Any:
        """Whether the measure is feasible, its value finite and its gap within `tol`."""
        converged = self.status == int(Status.CONVERGED)
        return converged if is_traced(converged) or np.ndim(converged) else bool(converged)

    @property
    def message(self) -> str:
        """Why the solve ended, and what to try next."""
        self._require_single("message")
        return f"{MESSAGES[Status(int(self.status))]} {self._error}".strip()

    def trim(self) -> "Solution":
        """Remove the padding that a solve under `jax.jit` leaves in the measure and the history."""
        self._require_single("trim()")
        return dataclasses.replace(
            self,
            measure=trimmed(self.measure.atoms, self.measure.weights),
            history=jax.tree.map(lambda rows: np.asarray(rows)[: int(self.steps)], self.history),
        )

    def _is_single(self) -> bool:
        return (
            not is_traced(self)
            and isinstance(self.value, np.generic | np.ndarray | jax.Array)
            and self.value.ndim == 0
        )

    def _require_single(self, name: str) -> None:
        if not self._is_single():
            raise ValueError(
                f"{name} needs one finished solution. Use it outside jax.jit, and pick one from a "
                "batch with jax.tree.map(lambda x: x[i], sol)."
            )

    def __repr__(self) -> str:
        if not self._is_single():
            return eqx.tree_pformat(self)
        outcome = Status(int(self.status)).name.lower().replace("_", " ")
        lines = [
            f"Solution: {outcome} after {self.steps} step{'s' * (int(self.steps) != 1)}",
            f"  value  {self.value:.10g}",
            f"  gap    {self.gap:.2e}  (tol {self.tol:.2e})",
            textwrap.indent(repr(self.trim().measure), "  "),
        ]
        if not self.converged:
            lines.append(textwrap.indent(textwrap.fill(self.message, 86), "  "))
        return "\n".join(lines)
