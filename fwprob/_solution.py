"""The result of a solve."""

import dataclasses
import html
import numbers
import statistics
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from ._approximations import Cases, ParameterSearch
from ._approximations.profile import Profile
from ._densities import DensityFunction
from ._domains import View
from ._functionals import Layout
from ._inputs import UserArray, is_traced, real_dtype
from ._iterate.loop import Limits
from ._iterate.lower_bound import lower_bound_at, noise_of
from ._iterate.remarks import Findings, Remarks
from ._iterate.review import LowerBound, Result
from ._iterate.standard_errors import Setting
from ._measure import Measure, named_coordinates, trimmed, values_of, without_padding
from ._numerics.switch import XpArray, XpScalar, xp
from ._oracles import Search
from ._problem import Feature, Problem
from ._problem.constraints import own_rows
from ._status import Starts, Status, message, note_on_params

if TYPE_CHECKING:
    import pandas

_UNBOUNDED_MASS = "The mass has no upper bound, so the gap holds up to twice this measure's."
_DISTANT_BOUND = "The mass is far below its upper bound, so the gap holds up to a mass of {:.2g}."
_MOST_SHOWN = 8
"""Multipliers, parameters or cases in a summary."""


class History(eqx.Module):
    """One entry for each step. `seconds` counts from the call, and `num_samples` is cumulative."""

    value: Float[Array, " steps"]
    gap: Float[Array, " steps"]
    num_atoms: Int[Array, " steps"]
    seconds: Float[Array, " steps"]
    num_samples: Int[Array, " steps"]


class Solution(eqx.Module):
    """A measure, and how far it is from optimal.

    Attributes:
        measure: the optimum if `converged`, and otherwise the best measure found. With a `Density`
            it is a quadrature of that density. For a dict of domains it is a dict of measures.
        value: J at `measure`, and any penalties of a `Density`.
        gap: J less the best lower bound on its minimum; −min h for a smooth J. It comes from a
            search, so it is an estimate from below. If J is not convex it shows stationarity only.
        gap_bound: with `prove=True`, a proved upper bound on the gap. Infinite if there is none.
        tol: the tolerance that the gap was held to.
        violation: the most by which a constraint is broken.
        multipliers: one for each `Constraint` and each entry of a `Moment`'s g, in order: positive
            where the upper bound binds, negative where the lower does. Raising that bound by δ
            lowers J by λδ. If the status is `INFEASIBLE`, they are the certificate of that.
        adversary: for a `WorstCase`, the least favourable `Measure` on θ. Otherwise None.
        params: the best parameters, shaped like the start given. Otherwise None.
        profile_hessian: the Hessian there of the least J over all measures, in the parameters as
            `jax.flatten_util.ravel_pytree` flattens them. NaN if the solve was cut short.
        value_stderr: for an `Expectation`, the standard error of `value`, from fresh draws.
        gap_stderr: likewise for `gap`.
        search: the search that confirmed the gap. It ran `search.starts` descents from independent
            points, which reached `search.minima` distinct minima of h. `search.unexplored` is the
            estimated share of starts that would lead to yet another.
        status: why the solve ended, as a code of `Status`.
        steps: how many steps were taken.
        history: arrays `value`, `gap`, `num_atoms`, `seconds` and `num_samples`.
    """

    measure: Measure
    value: Scalar
    gap: Scalar
    tol: Scalar
    violation: Scalar
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: History
    search: Search
    multipliers: Float[Array, " m"]
    value_stderr: Scalar
    gap_stderr: Scalar
    gap_bound: Scalar
    _lower: LowerBound
    _is_nonconvex: Bool[Array, ""]
    _has_max_steps: Bool[Array, ""]
    _is_feasible: Bool[Array, ""]
    adversary: Measure | None = None
    params: PyTree = None
    profile_hessian: Float[Array, "k k"] | None = None
    _variances: Float[Array, " k"] | None = None
    _falling: Int[Array, ""] | None = None
    """The parameter along which J still falls, or −1."""
    _layout: Layout | None = eqx.field(static=True, default=None)
    _starts: Starts | None = eqx.field(static=True, default=None)
    _setting: Setting | None = eqx.field(static=True, default=None)
    """What a likelihood's standard errors need, in order to fit it again."""
    coordinate_labels: tuple[str, ...] = eqx.field(static=True, default=())
    """Of the coordinates, for pictures."""
    _note: str = eqx.field(static=True, default="")
    _remarks: Remarks | None = eqx.field(static=True, default=None, repr=False)
    _row_names: tuple[str, ...] = eqx.field(static=True, default=())
    _takes_maximum: bool = eqx.field(static=True, default=False)
    _density: DensityFunction | None = eqx.field(static=True, default=None)
    _view: View | None = eqx.field(static=True, default=None, repr=False)
    """What `presented` has yet to apply."""

    @property
    def converged(self) -> XpScalar:
        """Whether the measure is feasible, its value finite, its gap within `tol`, and any
        parameters stationary."""
        converged = self.status == int(Status.CONVERGED)
        return converged if is_traced(converged) or np.ndim(converged) else bool(converged)

    @property
    def message(self) -> str:
        """Why the solve ended, and what to try next."""
        self._require_single("message")
        facts = (
            self.value.dtype == np.float64,
            self._has_max_steps,
            self._refutes_convexity,
            self.gap_bound < np.inf,
            self._takes_maximum,
            self._is_feasible,
        )
        binding = [name for name, x in zip(self._row_names, self.multipliers, strict=True) if x]
        parts = [message(Status(int(self.status)), binding, *map(bool, facts))]
        if self._layout is not None:
            falling = self._layout.names[self._falling] if self._falling >= 0 else None  # pyright: ignore
            status = Status(int(self.status))
            parts.append(note_on_params(status, falling, self._unidentified, self._starts))
        return " ".join(filter(None, [*parts, self._note, self._findings.note])).strip()

    @property
    def _findings(self) -> Findings:
        return Findings() if self._remarks is None else self._remarks.findings

    @property
    def _refutes_convexity(self) -> XpScalar:
        return self._is_nonconvex | self._findings.is_nonconvex

    @property
    def _unidentified(self) -> list[str]:
        # Where J still falls, its curvature says nothing of its minimum.
        names = [] if self._layout is None or self._falling >= 0 else self._layout.names  # pyright: ignore
        return [name for i, name in enumerate(names) if self._variances[i] == np.inf]  # pyright: ignore

    def density(self, points: UserArray) -> np.ndarray:
        """With a `Density`, p at these points, relative to the uniform law. It is 0 off the domain.

        Points have shape (..., d), and the result has shape (...). For d = 1 they may be flat.
        """
        if self._density is None:
            raise ValueError(
                "This solution has atoms, and so no density. Solve with density=fw.Density(...)."
            )
        return self._density(points)

    def confidence_interval(self, level: float = 0.95) -> tuple[XpScalar, XpScalar]:
        """An interval for the optimal value of a convex objective.

        It allows for sampling error and for the optimisation error that remains. Without sampling
        it is (value − gap, value). For a density, the quadrature's error raises its upper end.
        If J was seen not to be convex, nothing bounds it from below, and the lower end is −∞.
        """
        if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
            raise ValueError(f"level must lie between 0 and 1, as 0.95 does, but it is {level!r}.")
        xp, z = jnp if is_traced(self) else np, statistics.NormalDist().inv_cdf((1 + level) / 2)
        lower = (self._lower.value - z * self._lower.stderr).min(axis=-1)
        upper = self.value + z * self.value_stderr + (self._density.error if self._density else 0)
        lower = xp.where(self._refutes_convexity, -np.inf, lower)[()]
        return xp.minimum(lower, upper), xp.maximum(lower, upper)

    def trim(self) -> "Solution":
        """Remove the padding that a solve under `jax.jit` leaves in the measure and the history."""
        self._require_single("trim()")
        if self.status == Status.UNSOLVED:
            return self
        return dataclasses.replace(
            self,
            measure=jax.tree.map(without_padding, self.measure, is_leaf=_is_measure),
            adversary=self.adversary and trimmed(self.adversary.atoms, self.adversary.weights),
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

    @property
    def _needs_message(self) -> bool:
        has_notes = self._note or self._findings.note or self._refutes_convexity
        return bool(has_notes or self._unidentified or not self.converged)

    def _summary(self) -> dict[str, str]:
        outcome = Status(int(self.status)).name.lower().replace("_", " ")
        rows = {
            "status": f"{outcome} after {self.steps} step{'s' * (int(self.steps) != 1)}",
            "value": f"{self.value:.10g}",
            "gap": f"{self.gap:.2e}  (tol {self.tol:.2e})",
        }
        if self._refutes_convexity:
            rows["status"] += "; the objective is not convex"
        elif self._starts is not None and self._starts.optima > 1:
            rows["status"] += f"; the best of {self._starts.optima} local optima"
        if self._layout is not None:
            values = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.params)])
            names = (name.removeprefix("params") for name in self._layout.names)
            shown = (f"{name} {x:.6g}".strip() for name, x in zip(names, values, strict=True))
            rows["params"] = _listed(list(shown))
        if self._density is not None and not self._density.is_exact:
            rows["gap"] = (
                f"{self.gap:.2e}  ({self._density.error:.2e} from quadrature, tol {self.tol:.2e})"
            )
        if self.gap_bound < np.inf:
            rows["gap"] = f"{self.gap:.2e}  (proved under {self.gap_bound:.2e}, tol {self.tol:.2e})"
        if self.value_stderr > 0:
            rows["value"] = f"{self.value:.6g}  (standard error {self.value_stderr:.1e})"
            rows["gap"] = (
                f"{self.gap:.2e}  (standard error {self.gap_stderr:.1e}, tol {self.tol:.2e})"
            )
        if len(self.multipliers):
            rows["violation"] = f"{self.violation:.2e}"
            rows["multipliers"] = _listed([f"{x:.6g}" for x in np.asarray(self.multipliers)])
        if (worst := self.trim().adversary) is not None:
            cases = (", ".join(f"{x:.6g}" for x in case) for case in np.asarray(worst.atoms))
            shares = np.asarray(worst.weights)
            rows["adversary"] = _listed(
                [f"{p:.4g} at ({c})" for c, p in zip(cases, shares, strict=True)]
            )
        return rows

    def __repr__(self) -> str:
        if not self._is_single():
            return eqx.tree_pformat(self)
        rows = self._summary()
        lines = [f"Solution: {rows.pop('status')}"]
        lines += [f"  {name:{max(map(len, rows))}}  {text}" for name, text in rows.items()]
        for key, mu in measures_of(self).items():
            lines.append(textwrap.indent(f"{key and f'{key}: '}{mu!r}", "  "))
        if self._needs_message:
            lines.append(textwrap.indent(textwrap.fill(self.message, 86), "  "))
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if not self._is_single():
            return None
        cells = list(self._summary().items())
        cells += [("message", self.message)] * self._needs_message
        for key, mu in measures_of(self).items():
            cells += _cells(f"atoms of {key}" if key else "atoms", mu)
        row = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
        body = "\n".join(row.format(*map(html.escape, c)) for c in cells)
        # A notebook would otherwise typeset what lies between two dollar signs.
        return f'<table class="tex2jax_ignore mathjax_ignore">\n{body}\n</table>'

    def to_frame(self) -> "pandas.DataFrame":
        """The measure as a pandas frame, with a column for each coordinate and one for `weight`.

        Coordinates without names are `x`, or `x0`, `x1`, …. With several measures, the column
        `measure` says which one a row is of.
        """
        import pandas  # Here, because nothing else needs it.

        frames = []
        for key, mu in measures_of(self).items():
            values = np.asarray(values_of(mu)).T
            own = {"measure": key} if key else {}
            labels = _column_names(mu.coordinate_labels or ("",) * len(values), [*own, "weight"])
            columns = own | dict(zip(labels, values, strict=True))
            frames.append(pandas.DataFrame(columns | {"weight": np.asarray(mu.weights)}))
        frame = pandas.concat(frames, ignore_index=True)
        return frame.reindex(columns=[*frame.columns.drop("weight"), "weight"])


def _is_measure(node: object) -> bool:
    return isinstance(node, Measure)


def measures_of(solution: Solution) -> dict[str, Measure]:
    """Without padding. The key of a lone measure is empty."""
    measure = solution.trim().measure
    return measure if isinstance(measure, dict) else {"": measure}


def _column_names(labels: tuple[str, ...], taken: list[str]) -> list[str]:
    """A label that is empty or repeated is replaced, and one that is `taken` gains a suffix."""
    dim = len(labels)
    numbered = [f"x{k}" for k in range(dim)] if dim > 1 else ["x"]
    names = [
        label + "_x" * (label in taken) if label and labels.count(label) == 1 else other
        for label, other in zip(labels, numbered, strict=True)
    ]
    return names if len(set(names)) == dim else numbered


def _cells(heading: str, mu: Measure) -> list[tuple[str, str]]:
    atoms, weights = np.asarray(values_of(mu)), np.asarray(mu.weights)
    cells = [(heading, f"{len(weights)}, of dimension {atoms.shape[1]}")]
    names = [f"{x} = " for x in mu.coordinate_labels] if named_coordinates(mu) else [""] * 6
    for i in np.sort(np.argsort(-abs(weights))[:8]):
        point = ", ".join(f"{name}{x:.6g}" for name, x in zip(names, atoms[i, :6], strict=False))
        cells.append((f"weight {weights[i]:.4g}", f"at {point}" + ", …" * (atoms.shape[1] > 6)))
    return cells + [("…", f"{len(weights) - 8} lighter atoms")] * (len(weights) > 8)


def presented(solution: Solution) -> Solution:
    """With the user's names, signs or several measures, and only the constraints they wrote."""
    if (view := solution._view) is None:
        return solution
    rows = own_rows(view)
    return dataclasses.replace(
        solution,
        measure=view.outer(solution.measure),
        multipliers=solution.multipliers[rows],
        coordinate_labels=view.shown_labels,
        _row_names=solution._row_names[rows],
        _view=None,
    )


def density_of(solution: Solution) -> DensityFunction | None:
    return solution._density


class Estimates(NamedTuple):
    """What a solution knows of the errors in its parameters."""

    is_single: bool
    """Whether it is one finished solution, and not a batch or a trace."""
    variances: Float[Array, "... k"]
    unidentified: list[str]
    layout: Layout
    setting: Setting | None


def estimates_of(solution: Solution) -> Estimates:
    assert solution._layout is not None and solution._variances is not None
    is_single = solution._is_single()
    unidentified = solution._unidentified if is_single else []
    return Estimates(
        is_single, solution._variances, unidentified, solution._layout, solution._setting
    )


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_SHOWN
    return ", ".join(items[:_MOST_SHOWN]) + f", and {more} more" * (more > 0)


def solution_of(
    problem: Problem, result: Result, limits: Limits, measure: Measure | None = None
) -> Solution:
    """`measure` is the state's, if that is already at hand."""
    state, notes = result.state, result.notes
    noise, cases, violation = noise_of(state), Cases.find(state), state.feasibility.violation
    if not (is_traced(state.admissible) or state.admissible):
        notes = f"The measure breaks the constraints by {violation:.3g}.", *notes
    if problem.mass.upper == np.inf:
        notes = *notes, _UNBOUNDED_MASS
    elif Feature.MASS in problem.features and not is_traced(state):
        covered = problem.mass.covered(state.measure.mass)
        notes = *notes, _DISTANT_BOUND.format(covered) * bool(0 < covered < problem.mass.upper)
    reals: dict[str, Any] = {
        "value": state.value,
        "gap": state.gap,
        "gap_bound": state.gap_bound,
        "tol": state.tol,
        "violation": violation,
        "multipliers": state.feasibility.multipliers,
        "value_stderr": noise.value_stderr,
        "gap_stderr": noise.gap_stderr,
        "_lower": result.lower or lower_bound_at(state),
    }
    about_params: dict[str, Any] = {}
    if problem.params is not None:
        free, layout = ParameterSearch.of(state), problem.params.layout
        reals["params"] = layout.tree(_as(real_dtype(), free.flat))
        reals |= {"profile_hessian": free.profile.hessian, "_variances": free.profile.variances}
        about_params = {"_falling": _falling(free.profile, state.tol), "_layout": layout}
    return Solution(
        measure=state.measure if measure is None else measure,
        status=_as(np.int32, result.status),
        steps=_as(np.int32, result.steps),
        history=History(*result.history),
        search=Search(*map(_as, (np.int32, np.int32, real_dtype()), state.search)),
        _is_nonconvex=_as(bool, result.is_nonconvex),
        _is_feasible=_as(bool, state.admissible),
        _has_max_steps=_as(bool, limits.max_steps is not None),
        adversary=cases and cases.adversary(state),
        _starts=result.starts,
        coordinate_labels=problem.coordinate_labels,
        _note=" ".join(filter(None, notes)),
        _remarks=result.remarks,
        _row_names=problem.constraints.names,
        _takes_maximum=problem.traits.takes_maximum,
        _view=None if problem.view.changes_nothing else problem.view,
        _density=problem.density and DensityFunction(problem, state),
        **about_params,
        **jax.tree.map(lambda x: _as(real_dtype(), x), reals),
    )


def unsolved(view: View, params: PyTree, reason: str) -> Solution:
    nan, none, zero = np.float64(np.nan), np.zeros(0), np.int32(0)
    reals = dict.fromkeys(["value", "tol", "violation", "value_stderr", "gap_stderr"], nan)
    flags = dict.fromkeys(["_is_nonconvex", "_has_max_steps", "_is_feasible"], np.False_)
    fields: dict[str, Any] = reals | flags | dict.fromkeys(["gap", "gap_bound"], np.float64(np.inf))
    fields |= {
        "measure": view.unknown,
        "params": jax.tree.map(lambda x: np.full(np.shape(x), nan)[()], params),
        "status": np.int32(Status.UNSOLVED),
        "steps": zero,
        "history": History(*(none for _ in dataclasses.fields(History))),  # pyright: ignore
        "search": Search(zero, zero, nan),
        "multipliers": none,
        "_lower": LowerBound(*xp.full((2, 1), nan)),
    }
    return Solution(**fields, _note=reason)


def with_setting(solution: Solution, setting: Setting) -> Solution:
    return dataclasses.replace(solution, _setting=setting)


def with_variances(solution: Solution, variances: Float[Array, " k"] | None) -> Solution:
    return dataclasses.replace(solution, _variances=variances)


def variances_of(solution: Solution) -> Float[Array, " k"] | None:
    return solution._variances


def _falling(profile: Profile, tol: XpScalar) -> XpScalar:
    return _as(np.int32, (profile.steepest + 1) * (profile.fall > tol) - 1)


def _as(dtype: DTypeLike, x: XpArray) -> XpArray:
    with np.errstate(over="ignore"):
        return x if is_traced(x) else np.asarray(x, dtype)[()]
