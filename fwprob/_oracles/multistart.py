"""The default search, and the rounds that confirm what any search finds."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from .._columns import positive_number
from .._derivatives import Influence
from .._domains import Domain
from .._inputs import count
from .._numerics import select
from .descent import Precision, descend, descend_with
from .screening import (
    NEIGHBOURS,
    Leads,
    Minima,
    atoms_in_turn,
    between_neighbours,
    choose_starts,
    exhaust,
    hints_in_turn,
    nan_to_inf,
    screen,
)


class Multistart(eqx.Module):
    """Screen many points, then run projected gradient descent from the best, all at once.

    Args:
        optimizer: any optax optimiser, which sees coordinates divided by the domain's size. The
            default needs no learning rate, and polls at random where h is flat or jumps.
        starts: how many descents to run. By default it grows with the number of atoms.
        iterations: the most that a descent may take.
        tolerance: how far above a minimum of h a descent may stop. A final gap is always precise.
    """

    optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    starts: int | None = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        optimizer: optax.GradientTransformation | None = None,
        *,
        starts: int | None = None,
        iterations: int = 100,
        tolerance: float | None = None,
    ):
        if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
            raise TypeError(
                "optimizer must be an optax optimiser, such as optax.adam(1e-2), "
                f"not {optimizer!r:.80}."
            )
        self.optimizer = optimizer
        self.starts = None if starts is None else count("starts", starts)
        self.iterations = count("iterations", iterations)
        self.tolerance = (
            0.0 if tolerance is None else float(positive_number("tolerance", tolerance))
        )

    def round(
        self,
        h: Influence,
        domain: Domain,
        leads: Leads,
        key: PRNGKeyArray,
        precision: Scalar,
        turn: Int[Array, ""],
        number: Int[Array, ""],
    ) -> Minima:
        """One screen and descent. Rounds after the first (number 0) look harder."""
        size = len(leads.previous)

        def by_screening() -> tuple[Array, Array, Array]:
            screened = screen(h, domain, leads, key, turn + number, number)
            rows, spacing = choose_starts(screened, domain.unit, size)
            return screened.points[rows], spacing, screened.saw_nan

        def unscreened(starts: Array) -> tuple[Array, Array, Array]:
            return starts, jnp.full(size, 0.02), jnp.array(False)

        def from_hints() -> tuple[Array, Array, Array]:
            assert leads.hints is not None
            hints = hints_in_turn(leads.hints, size, (turn + number) // 2)
            return unscreened(domain.retract(hints))

        ways, way = [by_screening], jnp.zeros((), int)
        if _descends_from_hints(domain, leads):
            due = jnp.where(number == 0, turn % 2 == 1, number % 2 == 0)
            way = jnp.where(due, len(ways), way)
            ways.append(from_hints)
        if domain.dim > 2 and len(leads.atoms) > 4 * NEIGHBOURS:
            crowded, lap = leads.live_count > 4 * NEIGHBOURS, turn + number // 4
            way = jnp.where(crowded & (number % 4 == 3), len(ways), way)
            ways.append(lambda: unscreened(between_neighbours(h, domain, leads, lap)))
            way = jnp.where(crowded & (number % 4 == 1) & (number > 1), len(ways), way)
            ways.append(lambda: unscreened(atoms_in_turn(leads, size, lap)))
        starts, spacing, saw_nan = jax.lax.switch(way, ways)
        if self.optimizer is None:
            # A first round's minima only need to be good enough to slide from.
            enough = Precision(precision, jnp.where(leads.costly & (number == 0), 0.01, 0.0))
            found = descend(h, domain, starts, spacing, key, enough, number > 0, self.iterations)
        else:
            found = descend_with(self.optimizer, h, domain, starts, self.iterations)
        return found._replace(saw_nan=found.saw_nan | saw_nan)


def _descends_from_hints(domain: Domain, leads: Leads) -> bool:
    """Beyond two dimensions, h at a hint says little about the depth of the nearest well."""
    return (
        domain.dim > 2 and leads.hints is not None and 2 * len(leads.hints) >= len(leads.previous)
    )


def _confirming_rounds(h: Influence, domain: Domain, leads: Leads) -> Int[Array, ""]:
    starts = len(leads.previous)
    # Sampling noise already deepens the minima, by more than further rounds would.
    rounds = (2 if h.is_sampled else 4 - leads.costly) + jnp.minimum(leads.live_count // starts, 32)
    if leads.hints is not None and _descends_from_hints(domain, leads):
        rounds += 2 * min(len(leads.hints) // starts, 8)
    if domain.dim <= 2 or h.is_sampled:
        return rounds
    # However few the starts, descend from every atom, and from between it and its neighbours.
    laps = -(-leads.live_count // starts)
    return jnp.where(laps > 1, jnp.maximum(rounds, 4 * laps + 2), rounds)


Oracle = Multistart | Callable[..., Float[Array, "m d"]]


def as_oracle(oracle: Any) -> Any:
    if oracle is None or isinstance(oracle, optax.GradientTransformation):
        return Multistart(oracle)
    if not (isinstance(oracle, Multistart) or callable(oracle)):
        raise TypeError(
            "oracle must be fw.Multistart(...), an optax optimiser, or a function "
            f"(h, domain, key) -> points, but it is {oracle!r:.80}."
        )
    return oracle


def search(
    oracle: Oracle,
    h: Influence,
    domain: Domain,
    leads: Leads,
    key: PRNGKeyArray,
    *,
    turn: Int[Array, ""],
    precision: Scalar,
    confirm_within: Scalar,
) -> Minima:
    """The minima of h, in no order.

    If none is below `-confirm_within`, fresh rounds of the default search try to refute that. So
    a weak oracle can slow a solve, but cannot end it early.
    """
    starts = len(leads.previous)
    if (points := domain.enumerate()) is not None:
        everywhere = exhaust(h, points, max(256, 2 * starts))
        rows, _ = choose_starts(everywhere, domain.unit, starts)
        return Minima(everywhere.points[rows], everywhere.values[rows], everywhere.saw_nan)

    default = Multistart()
    rounds = _confirming_rounds(h, domain, leads)
    tolerance = oracle.tolerance if isinstance(oracle, Multistart) else 0.0

    def another_round(carry: tuple[Array, Minima]) -> tuple[Array, Minima]:
        number, best = carry
        fresh = jax.random.fold_in(key, number)
        enough = jnp.maximum(precision, tolerance * (number == 0))
        found = default.round(h, domain, leads, fresh, enough, turn, number)
        kept = select(found.values.min() < best.values.min(), found, best)
        return number + 1, kept._replace(saw_nan=found.saw_nan | best.saw_nan)

    def undecided(carry: tuple[Array, Minima]) -> Bool[Array, ""]:
        number, best = carry
        return (number == 0) | ((number < rounds) & (best.values.min() >= -confirm_within))

    zero = jnp.zeros((), int)
    if not isinstance(oracle, Multistart):
        carry = zero + 1, _ask(oracle, h, domain, key, starts)
    elif (oracle.optimizer, oracle.iterations) != (None, default.iterations):
        carry = zero + 1, oracle.round(h, domain, leads, key, precision, turn, zero)
    else:
        carry = zero, Minima(leads.previous, jnp.full(starts, jnp.inf), jnp.array(False))
    return jax.lax.while_loop(undecided, another_round, carry)[1]


def _ask(
    oracle: Callable[..., Array], h: Influence, domain: Domain, key: PRNGKeyArray, starts: int
) -> Minima:
    """The lowest `starts` of the points that a user's oracle proposes."""
    points = jnp.atleast_2d(jnp.asarray(oracle(h, domain, key), float))
    if points.ndim != 2 or points.shape[1] != domain.dim:
        raise ValueError(
            f"oracle must return points of shape (m, {domain.dim}), but it returned {points.shape}."
        )
    points = domain.retract(points)
    values = h(points)
    rows = jnp.resize(jnp.argsort(nan_to_inf(values)), (starts,))
    return Minima(points[rows], nan_to_inf(values)[rows], jnp.isnan(values).any())
