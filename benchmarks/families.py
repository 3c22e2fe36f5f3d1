"""Each problem on several laws and seeds, with the median and the worst ratio to a peer."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fwprob as fw
from fwprob.objectives import GaussianMixture, OptimalDesign

from . import data, scoring
from .peers import particles, releases
from .peers.mixsqp import mixsqp
from .peers.releases import Fit
from .peers.rex import rex
from .races import quadratic
from .report import table
from .runs import MissingPeer, Run, run_fwprob, run_peer, timed

SEEDS = (130_001, 130_002, 130_003)
"""Not for use in tuning."""
_PATIENCE, _FOR_COMPILING, _LONGEST = 6, 30, 600
"""The first release gets so many times our seconds, and the second more. We get the third."""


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


def _of_mixtures(y: np.ndarray, scale: Any, ours: Fit, peer: Fit | None) -> Match:
    values = [fit and scoring.mixture_value(y, *fit[:2], scale) for fit in (ours, peer)]
    inputs = jax.device_put((y, np.broadcast_to(scale, len(y)), *ours[:2]))
    one_pass = timed(lambda: _densities(*inputs), 6)
    return Match(ours, peer, values[1] - values[0] if peer else np.nan, one_pass)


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
            f"{min(m.gain for m in group):.0e}",
            *(1e3 * np.median(one_pass), f"{np.median(ours / one_pass):.0f}"),
        ]

    everything = {"all": [match for group in matches.values() for match in group]}
    header = ["Data", "fwprob, s", "Slowest first call", f"{peer}, s", "Median ratio", "Worst"]
    header += ["Worst on a first call", "Least gain in J", "One pass, ms", "Passes"]
    shown = slice(None if np.isfinite(everything["all"][0].one_pass) else -2)
    rows = [row(*item)[shown] for item in (matches | everything).items()]
    return "\n\n".join([table(header[shown], rows), *sorted(notes)])


def _against_mixsqp(size: int, repeats: int, solve: Callable[[np.ndarray, Any], Run]) -> str:
    matches, notes = {family: [] for family in data.MIXTURES}, set()
    for family, seed in itertools.product(matches, SEEDS):
        y, scale = data.mixture(family, size, seed)
        peer = _if_installed(lambda y=y, s=scale: _fit_of(mixsqp(y, s, 300, repeats)), notes)
        matches[family].append(_of_mixtures(y, scale, _fit_of(solve(y, scale)), peer))
    return _report(matches, "mixsqp", notes)


def _nll(atoms: jax.Array, weights: jax.Array, y: jax.Array, *scale: jax.Array) -> jax.Array:
    return -jnp.mean(jnp.log(jax.scipy.stats.norm.pdf(y, atoms[:, 0], *scale) @ weights))


def small() -> str:
    """The README's plain function, N = 1,500, to a gap of 1e-6, against mixsqp on 300 points."""

    def solve(y: np.ndarray, scale: Any) -> Run:
        args = (y, scale[:, None]) if np.ndim(scale) else (y,)
        return run_fwprob(lambda: (_nll, fw.Box(y.min(), y.max())), 3, args=args, tol=1e-6)

    return _against_mixsqp(1500, 3, solve)


def _ready_model(y: np.ndarray, scale: Any) -> Run:
    return run_fwprob(lambda: (m := GaussianMixture(y, scale), m.domain()), 5, tol=1e-6)


def medium() -> str:
    """`GaussianMixture`, d = 1, N = 10,000, to a gap of 1e-6, against mixsqp on 300 points."""
    return _against_mixsqp(10_000, 1, _ready_model)


def large() -> str:
    """`GaussianMixture`, d = 1, N = 100,000, to a gap of 1e-6, against mixsqp on 300 points."""
    return _against_mixsqp(100_000, 1, _ready_model)


def _against_the_first_release(
    families: Sequence[str], sizes: Sequence[int], dim: int, tol: float
) -> tuple[dict[str, list[Match]], set[str]]:
    matches, notes = {family: [] for family in families}, set()
    with releases.current() as current, releases.first_release() as first:
        for family, (size, seed) in itertools.product(families, zip(sizes, SEEDS, strict=True)):
            problem = *data.mixture(family, size, seed, dim), tol
            ours = current(*problem, _LONGEST)
            limit = _PATIENCE * ours.seconds + _FOR_COMPILING
            peer = _if_installed(lambda p=problem, limit=limit: first(*p, limit), notes)
            matches[family].append(_of_mixtures(*problem[:2], ours, peer))
    return matches, notes


def plane() -> str:
    """`GaussianMixture`, d = 2, N = 100,000, to a gap of 1e-6, against the first release."""
    matches, notes = _against_the_first_release(data.MIXTURES, [100_000] * 3, 2, 1e-6)
    return _report(matches, "39a1688", notes)


def _behind_em(y: np.ndarray, scale: Any, ours: Fit) -> float:
    """The most by which our J exceeds EM's, at any moment between our first step and our end."""
    em = run_peer("EM", particles.em(y, y, scale), ours.seconds).answers
    seconds, values = ours.history
    # Each value stands until the next step ends, and EM's only falls meanwhile.
    rivals = [[a for a in em if a[0] <= end] or em[:1] for end in (*seconds[1:], ours.seconds)]
    return max(values - [scoring.mixture_value(y, *answers[-1][1:], scale) for answers in rivals])


def ten() -> str:
    """`GaussianMixture`, d = 10, N = 1,000, 1,500 and 3,000, to a gap of 1e-5."""
    sizes = 1000, 1500, 3000
    matches, notes = _against_the_first_release(data.MIXTURES, sizes, 10, 1e-5)
    behind = [
        [family]
        + [
            f"{_behind_em(*data.mixture(family, size, seed, 10), match.ours):.0e}"
            for size, seed, match in zip(sizes, SEEDS, group, strict=True)
        ]
        for family, group in matches.items()
    ]
    header = ["Our J less EM's, at worst", *(f"N = {size:,}" for size in sizes)]
    return f"{_report(matches, '39a1688', notes)}\n\n{table(header, behind)}"


def scaling() -> str:
    """`GaussianMixture`, d = 1, N = 10,000,000, with a scale for each row, to a gap of 1e-6."""
    matches, notes = _against_the_first_release(data.MIXTURES[-1:], [10**7] * 3, 1, 1e-6)
    ours, peer = matches[data.MIXTURES[-1]][0][:2]  # Later peaks include what was left over.
    theirs = f"{peer.megabytes:,}" if peer else "nan"
    notes.add(f"Peak memory, MB: {ours.megabytes:,} against {theirs}.")
    return _report(matches, "39a1688", notes)


def design() -> str:
    """D-optimal quadratic models to an efficiency of 0.999999, against REX on 11⁵ or 5⁷ points."""
    matches: dict[str, list[Match]] = {}
    for (factors, levels), seed in itertools.product([(5, 11), (7, 5)], SEEDS):
        grid = np.array(list(itertools.product(np.linspace(-1, 1, levels), repeat=factors)))
        tol, box = 1e-6 * scoring.quadratic_rows(grid[:1]).size, fw.Box(-np.ones(factors), 1)
        key = jax.random.key(seed)
        ours = run_fwprob(lambda box=box: (OptimalDesign(quadratic), box), 3, tol=tol, key=key)
        peer = run_peer("REX", rex(grid, scoring.quadratic_rows, 0.999999, seed), np.inf)
        ours, peer = map(_fit_of, (ours, peer))
        gain = scoring.design_value(*peer[:2]) - scoring.design_value(*ours[:2])
        matches.setdefault(f"{factors} factors", []).append(Match(ours, peer, gain))
    return _report(matches, "REX", set())
