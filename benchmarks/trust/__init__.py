"""Generated problems, each solved and then judged by a search that shares nothing with ours."""

import collections
import signal
import sys
import threading
import time
from collections.abc import Iterable, Sequence

import jax
import numpy as np

from ..report import table
from .coupled import COUPLED
from .densities import DENSITIES
from .events import EVENTS
from .families import FAMILIES as OVER_MEASURES
from .masses import MASSES
from .networks import NETWORKS
from .precision import PRECISIONS
from .regressions import REGRESSIONS
from .shaped import SHAPED
from .spikes import SPIKES
from .unbounded import UNBOUNDED
from .unhinted import UNHINTED
from .verdicts import ALLOWED, OUTCOMES, RIGHT, UNFINISHED, Verdict, verdict_on
from .wide import WIDE

__all__ = ["ALLOWED", "FAMILIES", "PATIENCE", "RIGHT", "judge", "sweep", "trust"]

FAMILIES = (
    OVER_MEASURES | DENSITIES | UNHINTED | REGRESSIONS | NETWORKS | EVENTS | WIDE | PRECISIONS
)
FAMILIES |= COUPLED | MASSES | SHAPED | SPIKES | UNBOUNDED
PATIENCE = 120.0
"""The seconds that a sweep allows one solve."""
_FEW_DIMENSIONS = 10
"""Up to here, at most 2% of the problems should be left unfinished."""


def judge(family: str, seed: int, patience: float = threading.TIMEOUT_MAX) -> Verdict:
    """Families named `-default` or `-float32` are posed and solved without `jax_enable_x64`.

    After `patience` seconds the solve is interrupted, and counts as stalled. `max_seconds` would
    not do, since it changes when a solve gives up.
    """
    is_float32 = family.endswith("-float32")
    with jax.enable_x64(not (is_float32 or family.endswith("-default"))):
        case = FAMILIES[family](np.random.default_rng(seed))
        timer = threading.Timer(patience, signal.raise_signal, [signal.SIGINT])
        deadline = time.monotonic() + patience
        timer.start()
        try:
            sol = case.solve()
        except KeyboardInterrupt:
            if time.monotonic() < deadline:
                raise
            return Verdict("raised", "interrupted before it had a measure to return", None)
        except Exception as error:  # One crash should not lose the rest of a long sweep.
            names_precision = is_float32 and "float32" in str(error)
            outcome = "float32's limit" if names_precision else "raised"
            return Verdict(outcome, f"{type(error).__name__}: {str(error)[:300]}", None)
        finally:
            timer.cancel()
        with np.errstate(all="ignore"):
            return verdict_on(case, sol, is_float32)


def _unfinished(verdicts: Sequence[Verdict]) -> str:
    solved = [(v.dim > _FEW_DIMENSIONS, v.outcome) for v in verdicts if v.dim is not None]
    lines = []
    for is_beyond, name in enumerate(["In up to", "Beyond"]):
        outcomes = [outcome for beyond, outcome in solved if beyond == is_beyond]
        if outcomes:
            count = sum(outcome in UNFINISHED for outcome in outcomes)
            lines.append(
                f"{name} {_FEW_DIMENSIONS} dimensions, {count} of {len(outcomes)} "
                f"({count / len(outcomes):.1%}) were unconfirmed or stalled."
            )
    return "\n".join(lines)


def sweep(families: Iterable[str], seeds: Sequence[int], patience: float = PATIENCE) -> str:
    """A table of outcomes. Each fault and each family's counts go to stderr as they are found."""
    rows, faults, verdicts = [], [], []
    for family in families:
        began, counts = time.perf_counter(), collections.Counter()
        for seed in seeds:
            outcome, detail, dim = verdict = judge(family, seed, patience)
            verdicts.append(verdict)
            counts[outcome] += 1
            if outcome not in ALLOWED:
                faults.append(f"- {family}, seed {seed}, d = {dim or '?'}: {outcome}; {detail}")
                print(faults[-1], file=sys.stderr, flush=True)
        seconds = time.perf_counter() - began
        rows.append([family, *(counts[outcome] for outcome in OUTCOMES), round(seconds)])
        tally = ", ".join(f"{count} {outcome}" for outcome, count in counts.items())
        print(f"{family}: {tally}, in {seconds:.1f} s", file=sys.stderr, flush=True)
    rows.append(["all", *(sum(column) for column in list(zip(*rows, strict=True))[1:])])
    outcomes = table(["Family", *OUTCOMES, "seconds"], rows)
    return "\n\n".join([outcomes, _unfinished(verdicts), "\n".join(faults)])


def trust() -> str:
    """Twenty generated problems of each family, judged by independent searches in NumPy."""
    return sweep(FAMILIES, range(20))
