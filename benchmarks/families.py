"""Each problem on several laws and seeds, with the median and the worst ratio to a peer."""

import bisect
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

from . import data, scoring
from .peers import particles
from .peers.mixsqp import mixsqp
from .peers.npeb import npeb
from .peers.rex import rex
from .races import quadratic
from .report import table
from .runs import MissingPeer, Run, in_a_fresh_process, peak_megabytes, run_fwprob, run_peer, timed

_PATIENCE = 5
"""A peer that can be stopped gets this many times our seconds."""
_LONGEST = 10
"""It gets no more seconds than this, unless we took more."""
_EM_CELL = 2.0
"""EM starts from one row in each cell of this side, in units of the noise, so it has outliers."""
_EM_ROWS = 100_000
"""Only so many rows are sorted into those cells."""


class Fit(NamedTuple):
    atoms: np.ndarray
    weights: np.ndarray
    seconds: float
    """Without compilation."""
    converged: bool
    """For a peer with a time limit, whether it came within our tolerance of our J."""
    first_call: float = np.nan


class Match(NamedTuple):
    ours: Fit
    peer: Fit | None
    gain: float
    """The peer's J less ours."""
    one_pass: float = np.nan
    """The seconds that the kernel takes at our final atoms."""


def _fit_of(run: Run) -> Fit:
    converged = "not converged" not in run.name
    return Fit(*run.answers[-1][1:], run.seconds, converged, run.first_call or np.nan)


def _if_installed(peer: Callable[[], Fit], missing: set[str]) -> Fit | None:
    try:
        return peer()
    except MissingPeer as error:
        missing.add(f"Not installed: {error}.")
        return None


@jax.jit
def _densities(y: jax.Array, scale: jax.Array, atoms: jax.Array, weights: jax.Array) -> jax.Array:
    def of_row(row: tuple[jax.Array, jax.Array]) -> jax.Array:
        y, scale = row
        if len(y) > 3:
            squares = y @ y - 2 * atoms @ y + (atoms**2).sum(axis=1)
        else:
            squares = sum((y[k] - atoms[:, k]) ** 2 for k in range(len(y)))
        return jnp.exp(squares * (-0.5 / scale**2)) @ weights

    return jax.lax.map(of_row, (y, scale), batch_size=min(2**17 // len(atoms), len(y)))


def _value(y: np.ndarray, scale: Any, fit: Fit) -> float:
    """NaN for a peer that was stopped before it had an answer."""
    return scoring.mixture_value(y, *fit[:2], scale) if len(fit.weights) else np.nan


def _of_mixtures(y: np.ndarray, scale: Any, ours: Fit, peer: Fit | None) -> Match:
    gain = _value(y, scale, peer) - _value(y, scale, ours) if peer else np.nan
    inputs = jax.device_put((y, np.broadcast_to(scale, len(y)), *ours[:2]))
    one_pass = timed(lambda: _densities(*inputs), 5)
    return Match(ours, peer, gain, one_pass)


def _report(matches: dict[str, list[Match]], peer: str, notes: set[str]) -> str:
    def row(name: str, group: list[Match]) -> list[Any]:
        ours, first, one_pass = np.array(
            [(m.ours.seconds, m.ours.first_call, m.one_pass) for m in group]
        ).T
        theirs = np.array([m.peer.seconds if m.peer else np.nan for m in group])
        over = "over " * any(m.peer and not m.peer.converged for m in group)
        return [
            name + " (not converged)" * (not all(m.ours.converged for m in group)),
            *(np.median(ours), first.max(), np.median(theirs)),
            *(f"{over}{x:.3g}×" for x in (np.median(theirs / ours), min(theirs / ours))),
            f"{min(theirs / first):.2g}×",
            f"{np.fmin.reduce([m.gain for m in group]):.0e}",
            *(1e3 * np.median(one_pass), f"{np.median(ours / one_pass):.0f}"),
        ]

    everything = {"all": [match for group in matches.values() for match in group]}
    header = ["Data", "fwprob, s", "Slowest first call", f"{peer}, s", "Median ratio", "Worst"]
    header += ["Worst on a first call", "Least gain in J", "One pass, ms", "Passes"]
    shown = slice(None if np.isfinite(everything["all"][0].one_pass) else -2)
    rows = [row(*item)[shown] for item in (matches | everything).items()]
    return "\n\n".join([table(header[shown], rows), *sorted(notes)])


def _nll(atoms: jax.Array, weights: jax.Array, y: jax.Array, *scale: jax.Array) -> jax.Array:
    return -jnp.mean(jnp.log(jax.scipy.stats.norm.pdf(y, atoms[:, 0], *scale) @ weights))


def _plain_function(y: np.ndarray, scale: Any, repeats: int, tol: float = 1e-6) -> Fit:
    args = (y, scale[:, None]) if np.ndim(scale) else (y,)
    run = run_fwprob(lambda: (_nll, fw.Box(y.min(), y.max())), repeats, args=args, tol=tol)
    return _fit_of(run)


def _ready_model(y: np.ndarray, scale: Any, repeats: int, tol: float = 1e-6) -> Fit:
    run = run_fwprob(lambda: (m := GaussianMixture(y, scale), m.domain()), repeats, tol=tol)
    return _fit_of(run)


_FORMS = {"The README's plain function": _plain_function, "`GaussianMixture`": _ready_model}


def _against_mixsqp(size: int, seeds: Sequence[int], repeats: int, forms: Sequence[str]) -> str:
    """A table for each form of the objective. All share the one time of mixsqp."""
    matches, notes = {form: {family: [] for family in data.MIXTURES} for form in forms}, set()
    for family, seed in itertools.product(data.MIXTURES, seeds):
        y, scale = data.mixture(family, size, seed)
        peer = _if_installed(lambda y=y, s=scale: _fit_of(mixsqp(y, s, 300, repeats)), notes)
        for form in forms:
            matches[form][family].append(_of_mixtures(y, scale, _FORMS[form](y, scale, 3), peer))
    return "\n\n".join(f"{form}:\n\n{_report(matches[form], 'mixsqp', notes)}" for form in forms)


def small(seeds: Sequence[int], size: int = 1500) -> str:
    """d = 1, N = 1,500, to a gap of 1e-6, against mixsqp on 300 points."""
    return _against_mixsqp(size, seeds, 3, list(_FORMS)[:1])


def large(seeds: Sequence[int], size: int = 100_000) -> str:
    """d = 1, N = 100,000, to a gap of 1e-6, against mixsqp on 300 points."""
    return _against_mixsqp(size, seeds, 1, list(_FORMS))


def _time_limit(ours: Fit) -> float:
    return max(min(_PATIENCE * ours.seconds, _LONGEST), ours.seconds)


def _em(y: np.ndarray, scale: Any, ours: Fit, tol: float) -> Fit:
    """When it first came within `tol` of our J, or else where its time ran out."""
    rows = np.unique(y[:_EM_ROWS] // _EM_CELL, axis=0, return_index=True)[1]
    answers = run_peer("EM", particles.em(y, y[rows], scale), _time_limit(ours)).answers
    target = _value(y, scale, ours) + tol

    def has_reached(answer: tuple[float, np.ndarray, np.ndarray]) -> bool:
        return scoring.mixture_value(y, *answer[1:], scale) <= target

    reached = has_reached(answers[-1])  # EM's J only falls, so the first to do so can be bisected.
    seconds, *measure = answers[
        bisect.bisect_left(answers, True, key=has_reached) if reached else -1
    ]
    return Fit(*measure, seconds, reached)


def _npeb(y: np.ndarray, scale: Any, ours: Fit, tol: float) -> Fit:
    if (answer := npeb(y, scale, limit := _time_limit(ours))) is None:
        return Fit(y[:0], np.zeros(0), limit, False)
    fit = Fit(*answer[1:], answer[0], False)
    return fit._replace(converged=_value(y, scale, fit) <= _value(y, scale, ours) + tol)


_PEERS = {"EM": _em, "npeb": _npeb}
_OVER = '"Over" means that the peer ended, or was stopped, more than our tolerance above our J.'


def _in_dimensions(
    dim: int, sizes: Sequence[int], seeds: Sequence[int], tol: float, peers: Sequence[str]
) -> str:
    """A table for each peer. All share our one time."""
    matches = {peer: {family: [] for family in data.MIXTURES} for peer in peers}
    notes = {peer: set() for peer in peers}
    for family, (size, seed) in itertools.product(data.MIXTURES, zip(sizes, seeds, strict=False)):
        y, scale = data.mixture(family, size, seed, dim)
        ours = _ready_model(y, scale, 1, tol)
        for peer in peers:
            theirs = _if_installed(
                functools.partial(_PEERS[peer], y, scale, ours, tol), notes[peer]
            )
            matches[peer][family].append(_of_mixtures(y, scale, ours, theirs))
    return "\n\n".join([*(_report(matches[peer], peer, notes[peer]) for peer in peers), _OVER])


def plane(seeds: Sequence[int], size: int = 100_000) -> str:
    """`GaussianMixture`, d = 2, N = 100,000, to a gap of 1e-6, against EM."""
    return _in_dimensions(2, [size] * len(seeds), seeds, 1e-6, ["EM"])


def ten(seeds: Sequence[int], sizes: Sequence[int] = (1000, 1500, 3000)) -> str:
    """`GaussianMixture`, d = 10, to a gap of 1e-5, against EM and npeb."""
    used = ", ".join(f"{size:,}" for size in sizes[: len(seeds)])
    return f"N for each seed: {used}.\n\n{_in_dimensions(10, sizes, seeds, 1e-5, list(_PEERS))}"


def _with_peak(form: str, size: int, seed: int) -> tuple[Fit, int]:
    return _FORMS[form](*data.mixture(data.MIXTURES[-1], size, seed), 1), peak_megabytes()


def scaling(seeds: Sequence[int], size: int = 10**7) -> str:
    """d = 1, N = 10,000,000, with a scale for each row, to a gap of 1e-6, against EM.

    It takes the first seed only. Each form has a fresh process, whose peak includes the data.
    """
    found = {form: in_a_fresh_process(_with_peak, form, size, seeds[0]) for form in _FORMS}
    y, scale = data.mixture(data.MIXTURES[-1], size, seeds[0])
    peer = _em(y, scale, max((fit for fit, _ in found.values()), key=_time_limit), 1e-6)
    theirs, rows = f"{'over ' * (not peer.converged)}{peer.seconds:.3g}", []
    for form, (ours, megabytes) in found.items():
        _, _, gain, one_pass = _of_mixtures(y, scale, ours, peer)
        name = form + " (not converged)" * (not ours.converged)
        passes = 1e3 * one_pass, f"{ours.seconds / one_pass:.0f}"
        rows.append(
            [name, ours.seconds, ours.first_call, megabytes, theirs, f"{gain:.0e}", *passes]
        )
    header = ["Form", "fwprob, s", "First call", "Peak memory, MB", "EM, s", "Gain in J"]
    return f"{table([*header, 'One pass, ms', 'Passes'], rows)}\n\n{_OVER}"


def design(seeds: Sequence[int]) -> str:
    """D-optimal quadratic models to an efficiency of 0.999999, against REX on 11⁵ or 5⁷ points."""
    matches: dict[str, list[Match]] = {}
    for (factors, levels), seed in itertools.product([(5, 11), (7, 5)], seeds):
        grid = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=factors)))
        tol, box = 1e-6 * scoring.quadratic_rows(grid[:1]).size, fw.Box(-np.ones(factors), 1)
        key = jax.random.key(seed)
        ours = run_fwprob(lambda box=box: (OptimalDesign(quadratic), box), 3, tol=tol, key=key)
        peer = run_peer("REX", rex(grid, scoring.quadratic_rows, 0.999999, seed), np.inf)
        ours, peer = map(_fit_of, (ours, peer))
        gain = scoring.design_value(*peer[:2]) - scoring.design_value(*ours[:2])
        matches.setdefault(f"{factors} factors", []).append(Match(ours, peer, gain))
    return _report(matches, "REX", set())
