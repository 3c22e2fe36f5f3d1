"""Why a solve ended."""

import enum
from typing import Literal, NamedTuple

from ._inputs import USE_FLOAT64


class Status(enum.IntEnum):
    """The integer codes of `Solution.status`."""

    CONVERGED = 0
    RUNNING = 1
    MAX_STEPS = 2
    MAX_SECONDS = 3
    MAX_ATOMS = 4
    PRECISION_LIMIT = 5
    STALLED = 6
    NOT_FINITE = 7
    UNSOUND_DERIVATIVE = 8
    INTERRUPTED = 9
    STOPPED_BY_CALLBACK = 10
    FAILED = 11
    SPREAD_OUT = 12
    MAX_SAMPLES = 13
    NAN_DRAW = 14
    INFEASIBLE = 15
    UNPROVED = 16
    MAX_NODES = 17
    UNCONFIRMED = 18
    UNBOUNDED = 19
    UNSOLVED = 20
    ESCAPED = 21


_BEST = "The best measure so far is returned."

_MESSAGES = {
    Status.CONVERGED: (
        "The gap is within tol. It comes from a search, so it is an estimate from below, and it "
        "bounds the error in the value only if the objective is convex."
    ),
    Status.RUNNING: "The solve is still running.",
    Status.MAX_STEPS: f"Ran out of steps. {_BEST} Raise max_steps, or go on with init=sol.measure.",
    Status.MAX_SECONDS: (
        f"Ran out of time. {_BEST} Raise max_seconds, or go on with init=sol.measure."
    ),
    Status.MAX_ATOMS: (
        f"The solver has stalled with every atom in use. {_BEST} Raise max_atoms, or the count "
        "of Particles."
    ),
    Status.MAX_NODES: (
        "The quadrature needs more nodes to bring its error within tol. The best density so far is "
        "returned, and the gap includes that error. Raise tol, or Density(nodes=...)."
    ),
    Status.PRECISION_LIMIT: (
        f"Stalled at the limit of floating-point precision, short of tol. {_BEST} Raise tol."
    ),
    Status.STALLED: (
        f"The gap is no longer falling fast enough to reach tol. {_BEST} The optimum may need "
        "ever more atoms, or the objective may have a kink. Set a tol that suits your use."
    ),
    Status.SPREAD_OUT: (
        f"The optimum is spread out: the gap falls only as atoms are added. {_BEST} It is usually "
        "far nearer to the optimum than its gap. To go on, set max_steps or max_seconds."
    ),
    Status.NOT_FINITE: (
        f"The objective or its influence function is not finite somewhere on the domain. {_BEST} "
        "Shrink the domain, or guard logs, roots and divisions with jnp.where."
    ),
    Status.UNSOUND_DERIVATIVE: (
        f"The influence function failed a consistency check, so the gap means nothing. {_BEST} "
        "The objective is probably not differentiable in the weights there."
    ),
    Status.MAX_SAMPLES: (
        "Ran out of samples before the gap's upper confidence bound reached tol. The last measure "
        "is returned. Raise max_samples or tol."
    ),
    Status.NAN_DRAW: f"The sampler yielded NaN. {_BEST} Correct the sampler, or skip such draws.",
    Status.INFEASIBLE: (
        "The constraints could not be met: no measure on the domain meets {}. The multipliers are "
        "the certificate of that. A measure that comes near is returned. Loosen those constraints, "
        "or widen the domain."
    ),
    Status.UNPROVED: (
        "The search finds the gap within tol, or the constraints out of reach, but the proof could "
        "not confirm it. Any finite gap_bound still holds. Raise tol, or shrink the domain."
    ),
    Status.UNCONFIRMED: (
        "The search found no better place for mass, but cannot vouch that there is none. It kept "
        "finding new minima of h, or h was flat wherever it looked, or h jumps at more points "
        "than it can try: see sol.search. Go on with init=sol.measure and another key, or give the "
        "objective hints, a smaller domain or Points. In a few dimensions, prove=True decides."
    ),
    Status.UNBOUNDED: (
        "The objective goes on falling as the mass grows, so it has no minimum. The last measure "
        "is returned. Give mass an upper bound, or add a penalty on it."
    ),
    Status.ESCAPED: (
        "Mass escapes to infinity: the objective falls, or stays level, as an atom moves out along "
        "an infinite end of the domain. So it may have no minimum. The last measure is returned, "
        "and where that atom stopped means nothing. Give the Box a finite end there, or add a "
        "penalty or a constraint that grows faster with the distance."
    ),
    Status.INTERRUPTED: f"Interrupted. {_BEST} Go on with init=sol.measure.",
    Status.STOPPED_BY_CALLBACK: f"The callback asked to stop. {_BEST}",
    Status.FAILED: f"A step raised an error. {_BEST}",
    Status.UNSOLVED: "This problem was not solved, so its measure and its value are NaN.",
}

_BEFORE_FEASIBLE = {
    Status.STALLED: (
        "Stalled before any measure met the constraints. They may conflict by very little, or lose "
        "their digits, as moments about a distant origin do. Centre them near the mass, loosen "
        "them, or give a measure that meets them as init."
    ),
    Status.UNCONFIRMED: (
        "No measure was found that meets the constraints, but the search cannot vouch that there "
        "is none. They may need mass on a set too small for it to find. Give a measure with an "
        "atom there as init, or use a smaller domain."
    ),
}
"""These replace the usual messages, whose advice is about the objective."""

FAR_WELL = (
    "h is negative further out than atoms can go, and the gap includes that. Give the objective "
    "hints there, or the Box finite ends that hold that place: fw.certify gives it as the witness."
)
_PROVED = (
    "The gap is proved to be within tol. For a convex objective, so is the error in the value."
)
_NOT_CONVEX = (
    "The objective is not convex. A small gap shows only that the measure is stationary, and a "
    "better one may exist. Try other starts, with init= or key=."
)
_AT_A_MAXIMUM = (
    "If the objective is a max over cases or parameters, it has a kink at its optimum. Write it as "
    "fw.WorstCase(objective, over), which solves that exactly."
)
_SHORT_OF_TOL = Status.STALLED, Status.MAX_STEPS, Status.PRECISION_LIMIT, Status.UNSOUND_DERIVATIVE
"""A kink can cause these. A solve that only ran out of steps was still gaining."""
_RESUMED = Status.MAX_STEPS, Status.MAX_SECONDS, Status.INTERRUPTED
_MOST_NAMED = 8
"""Constraints or parameters in a message. More would bury its advice."""


class Starts(NamedTuple):
    """What was found beyond the first local optimum in the parameters."""

    tried: int = 0
    optima: int = 1
    end: Literal["cut short", "settled", "exhausted"] = "cut short"


def _together(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    names = names if more < 2 else [*names[:_MOST_NAMED], f"{more} more"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else "".join(names)


def unidentified_note(names: list[str]) -> str:
    verb, them = ("are", "them") if names[1:] else ("is", "it")
    return (
        f"{_together(names)} {verb} not identified: J has no single minimum in {them}. "
        "Drop a term that the atoms or other parameters can stand in for, such as an intercept; "
        "centre the covariates; or look for an estimate that runs off to infinity."
    )


def _note_on_starts(starts: Starts) -> str:
    tried = f"{starts.tried} further start{'s' * (starts.tried != 1)}"
    if starts.optima > 1:
        found = f"This is the best of {starts.optima} local optima, found from {tried}."
    elif starts.tried:
        found = f"No other local optimum was found from {tried}."
    else:
        found = "Probes around them showed no sign of another optimum." * (starts.end == "settled")
    caveat = {
        "settled": "",
        "exhausted": "The search for others reached its limit, so a better one may exist.",
        "cut short": "The search for other optima was cut short, so a better one may exist.",
    }
    return f"{found} {caveat[starts.end]}".strip()


def note_on_params(
    status: Status, falling: str | None, unidentified: list[str], starts: Starts | None
) -> str:
    """`falling` names a parameter along which J is known to fall still."""
    parts = ["Along with init, pass params=sol.params."] * (status in _RESUMED)
    if status == Status.CONVERGED:
        parts.append("The parameters are stationary, and the gap holds at them.")
        parts += ["No other start was tried for them."] * (starts is None)
    if starts is not None and status != Status.RUNNING:
        parts.append(_note_on_starts(starts))
    if falling is not None:
        parts.append(
            f"The parameters are not stationary: J still falls along {falling}. It may have a "
            "kink there, a derivative that autodiff cannot see, or no lower bound."
        )
    return " ".join(parts + [unidentified_note(unidentified)] * bool(unidentified))


def message(
    status: Status,
    involved: list[str],
    is_double: bool,
    has_max_steps: bool,
    is_nonconvex: bool,
    is_proved: bool,
    takes_maximum: bool,
    is_feasible: bool,
) -> str:
    """Why a solve ended, with only the advice that can help it.

    `involved` names the constraints whose multipliers are not zero.
    """
    if not is_feasible and status in _BEFORE_FEASIBLE:
        precision = [f"float32 may be the cause. {USE_FLOAT64}"] * (not is_double)
        return " ".join([_BEFORE_FEASIBLE[status], *precision, *[_NOT_CONVEX] * is_nonconvex])
    parts = [_PROVED if is_proved and status == Status.CONVERGED else _MESSAGES[status]]
    if status == Status.INFEASIBLE:
        parts = [parts[0].format(_together(involved) + " together" * (len(involved) > 1))]
    if status == Status.PRECISION_LIMIT and not is_double:
        parts.append(f"The cause is float32. {USE_FLOAT64}")
    if status == Status.STALLED and not has_max_steps:
        parts.append("Or set max_steps, to go on for as long as the value falls at all.")
    if takes_maximum and status in _SHORT_OF_TOL:
        parts.append(_AT_A_MAXIMUM)
    return " ".join(parts + [_NOT_CONVEX] * is_nonconvex)
