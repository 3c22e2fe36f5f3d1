"""Finding a set on which h drops, although nothing outside that set points to it.

An enclosure tells which boxes may hold such a drop. Halving a few of those again and again reaches
an indicator's set in some steps for each dimension, however small a share of the domain it is.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._domains import Domain
from .._domains.base import outline
from .._functionals import Influence, ObjectiveError
from .._numerics.clock import OutOfTime
from .._numerics.device import on_accelerator
from .._numerics.precision import is_double, nan_to_inf
from .._numerics.settings import solver_settings
from .._numerics.switch import XpScalar, cond, is_eager, native, xp
from .branch_and_bound import halved
from .interpreter import enclosing

_BEAM = 32
"""The boxes that are halved at each level. One would do, if enclosures were tight."""
_HALVINGS = 40
"""Along each axis, which is nearly all that float64 resolves."""
_MOST_LEVELS = 400
"""In many dimensions. It bounds the time at about a second."""
_SAME_BOUND = 1e-9
"""Bounds that agree to this relative error differ only in how they were rounded."""


class Bisected(NamedTuple):
    point: Float[Array, " d"]
    lowest: XpScalar = np.float64(np.inf)
    is_proved: XpScalar = np.False_
    """Whether no box was left out, and h is nowhere below the level."""
    is_missed: XpScalar = np.False_
    """Whether it was wanted, and would have run but for a trace."""


def bisected(
    h: Callable[[], Influence],
    domain: Domain,
    level: XpScalar,
    is_wanted: XpScalar,
    is_likely: bool,
) -> Bisected:
    """Look for a point where h is below `level`, if that `is_wanted` and h can be enclosed.

    Enclosures run on the host. Compiled code that calls back there cannot be cached on disk, so a
    trace does so only if that `is_likely` to be wanted. An accelerator would wait for itself.
    """
    nothing = Bisected(xp.zeros(domain.dim))
    if not is_double() or domain.listed() is not None:
        return nothing
    if is_eager():
        return _if_enclosable(h, domain, level) if is_wanted else nothing
    if not is_likely or on_accelerator():
        return nothing._replace(is_missed=xp.asarray(is_wanted))

    def called_back() -> Bisected:
        try:
            whole = h()
        except ObjectiveError:
            return nothing
        J = whole.functional.with_probes(whole.slots, 2 * _BEAM)
        fixed = dataclasses.replace(whole, functional=J, batch=2 * _BEAM, screens_apart=False)
        inputs = jax.lax.stop_gradient((fixed, domain, level))
        return jax.pure_callback(_on_the_host, nothing, *inputs, vmap_method="sequential")

    return cond(is_wanted, called_back, lambda: nothing)


def _on_the_host(h: Influence, domain: Domain, level: XpScalar) -> Bisected:
    with jax.enable_x64(True), solver_settings():  # A callback may run on another thread.
        return jax.tree.map(np.asarray, _if_enclosable(lambda: h, native(domain), float(level)))


def _if_enclosable(h: Callable[[], Influence], domain: Domain, level: float) -> Bisected:
    try:
        return _by_halving(h(), domain, level)
    except OutOfTime:
        raise
    except Exception:  # Nobody asked for a proof, so a program that cannot be enclosed is no fault.
        return Bisected(xp.zeros(domain.dim))


def _by_halving(h: Influence, domain: Domain, level: float) -> Bisected:
    boxes, unit = _covering(domain), np.asarray(domain.unit)
    enclose, rng = enclosing(h.__call__, (2 * _BEAM, domain.dim)), np.random.default_rng(0)
    found, is_whole = Bisected(boxes[0, 0]), len(boxes) <= 2 * _BEAM
    boxes = rng.permutation(boxes)[: 2 * _BEAM]
    for _ in range(min(_HALVINGS * domain.dim, _MOST_LEVELS)):
        while len(boxes) <= _BEAM:
            boxes = halved(boxes, unit)
        batch = np.resize(boxes, (2 * _BEAM, *boxes.shape[1:]))
        lows, centres = enclose(batch[:, 0], batch[:, 1]).low[: len(boxes)], boxes.mean(axis=1)
        points = domain.retract(xp.asarray(centres))
        values = nan_to_inf(h(points))
        if values.min() < found.lowest:
            found = Bisected(points[values.argmin()], values.min())
        # A box that is further from the domain than its corners reach holds none of it.
        reach = np.linalg.norm((boxes[:, 1] - centres) / unit, axis=1)
        moves = domain.displacement(xp.asarray(centres), points)
        is_open = ~(lows >= level) & (np.linalg.norm(moves / unit, axis=1) <= reach)
        if found.lowest < level or not is_open.any():
            return found._replace(is_proved=is_whole & (found.lowest >= level))
        lows = np.nan_to_num(lows[is_open], nan=-np.inf, neginf=-np.inf)
        order = np.argsort(lows * (1 + _SAME_BOUND * rng.random(len(lows))))
        is_whole &= len(order) <= _BEAM
        boxes = halved(boxes[is_open][order[:_BEAM]], unit)
    return found


def _covering(domain: Domain) -> Float[np.ndarray, "m 2 d"]:
    if (boxes := domain.boxes()) is not None:
        return boxes
    centre = np.mean(outline(domain), axis=0)
    return np.array([[centre - domain.unit, centre + domain.unit]])
