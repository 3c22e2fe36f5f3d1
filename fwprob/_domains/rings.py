"""Reading a polygon's rings, checking that they bound a region, and cutting it into trapezoids."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._inputs import UserArray, by_name, column_names, is_frame, is_traced, reals

_SAME = 64 * np.finfo(float).eps
"""Of the coordinates' size. Points this close are one, as at the ends of a ring made from sines."""
_EDGES_AT_ONCE = 64
"""So many consecutive edges are compared with all those that reach into the box around them."""
_CURE = (
    "List each ring's vertices in order along it, and keep the holes inside and apart. For "
    "separate pieces, use Union(Polygon(...), Polygon(...))."
)


class Boundary(NamedTuple):
    """The edges of every ring, each with the region on its left."""

    edges: Float[np.ndarray, "m 2 2"]
    rows: Int[np.ndarray, "m 2"]
    """Of each edge's ends, in the user's array."""
    ring: Int[np.ndarray, " m"]
    """0 for the outer ring, and then one for each hole."""

    def named(self, edge: int) -> str:
        name, ends = _name(self.ring[edge]), zip(self.rows[edge], self.edges[edge], strict=True)
        first, last = sorted((int(row), f"({x:.10g}, {y:.10g})") for row, (x, y) in ends)
        return f"the edge from {name}[{first[0]}] = {first[1]} to {name}[{last[0]}] = {last[1]}"

    def fault(self, first: int, verb: str, second: int) -> ValueError:
        first, second = sorted((first, second))
        return ValueError(
            f"A polygon must not cross itself, but {self.named(first)} {verb} "
            f"{self.named(second)}. {_CURE}"
        )


def _name(ring: int) -> str:
    return f"holes[{ring - 1}]" if ring else "vertices"


def _cross(a: Float[np.ndarray, "... 2"], b: Float[np.ndarray, "... 2"]) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def read_boundary(vertices: UserArray, holes: Iterable[UserArray]) -> Boundary:
    if is_frame(holes) or not isinstance(holes, Iterable):
        raise ValueError("holes must be a list of rings. For one hole, write holes=[ring].")
    names = column_names(vertices)
    holes = [by_name(_name(i), hole, names, "vertices") for i, hole in enumerate(holes, 1)]
    rings = [_read_ring(number, ring) for number, ring in enumerate([vertices, *holes])]
    return Boundary(*map(np.concatenate, zip(*rings, strict=True)))


def _read_ring(number: int, ring: UserArray) -> Boundary:
    points = reals(name := _name(number), ring)
    if is_traced(points):
        raise ValueError(
            f"A Polygon's {name} cannot be traced, since it is checked and cut up when it is made. "
            "Make it outside jax.jit, jax.vmap or jax.grad, and pass it in."
        )
    if points.ndim != 2 or points.shape[1] != 2:
        cure = "For one hole, write holes=[ring]." if number else "Use np.column_stack([x, y])."
        raise ValueError(f"{name} must have shape (n, 2), not {points.shape}. {cure}")
    is_new = (abs(points - np.roll(points, 1, axis=0)) > _SAME * abs(points).max(axis=0)).any(
        axis=1
    )
    if is_new.any() and not is_new[0]:  # A closed ring keeps its first vertex, and not its last.
        is_new[np.flatnonzero(is_new)[-1]], is_new[0] = False, True
    if len(rows := np.flatnonzero(is_new)) < 3:
        raise ValueError(f"{name} must hold at least 3 distinct points. Add the missing ones.")
    offsets = points[rows] - points[rows[0]]
    turns, extent = _cross(offsets, np.roll(offsets, -1, axis=0)), np.ptp(offsets, axis=0)
    if abs(turns).max() <= _SAME * abs(points).max(axis=0) @ extent[::-1]:
        raise ValueError(f"{name} lie on one line, and enclose no area. Add a point off the line.")
    if (turns.sum() > 0) == (number > 0):
        rows = np.roll(rows[::-1], 1)
    rows = np.column_stack([rows, np.roll(rows, -1)])
    return Boundary(points[rows], rows, np.full(len(rows), number))


def _contacts(boundary: Boundary) -> Int[np.ndarray, "p 2"]:
    """The pairs of edges that touch without being neighbours. Crossing or overlap is an error."""
    edges, rows, ring = boundary
    lower, upper, found = edges.min(axis=1), edges.max(axis=1), []
    for first in range(0, len(edges), _EDGES_AT_ONCE):
        own = np.arange(first, min(first + _EDGES_AT_ONCE, len(edges)))
        reaches = (lower[first:] <= upper[own].max(axis=0)) & (upper[first:] >= lower[own].min(0))
        others = first + np.flatnonzero(reaches.all(axis=1))
        meet = ((lower[own, None] <= upper[others]) & (upper[own, None] >= lower[others])).all(2)
        i, j = np.nonzero(meet & (own[:, None] < others))
        i, j = own[i], others[j]
        sides = np.stack([_sides(edges[i], edges[j]), _sides(edges[j], edges[i])])
        straddles = sides.prod(axis=2).max(axis=0)
        shares_length = (np.minimum(upper[i], upper[j]) > np.maximum(lower[i], lower[j])).any(1)
        overlaps = ~sides.any(axis=(0, 2)) & shares_length
        for verb, is_fault in ("crosses", straddles < 0), ("runs along", overlaps):
            if is_fault.any():
                raise boundary.fault(i[is_fault][0], verb, j[is_fault][0])
        are_neighbours = (ring[i] == ring[j]) & (rows[i] == rows[j, ::-1]).any(axis=1)
        found.append(np.column_stack([i, j])[(straddles == 0) & ~are_neighbours])
    return np.vstack(found)


def _sides(lines: Float[np.ndarray, "p 2 2"], edges: Float[np.ndarray, "p 2 2"]) -> np.ndarray:
    """On which side of each line the two ends of each edge lie."""
    return np.sign(_cross(lines[:, 1:] - lines[:, :1], edges - lines[:, :1]))


def _misplaced(boundary: Boundary, contacts: Int[np.ndarray, "p 2"], edge: int) -> ValueError:
    """For an edge beside an area that is enclosed twice, or cut out where there was nothing."""
    ring = boundary.ring[edge]
    own = contacts[(boundary.ring[contacts] == ring).any(axis=1)]
    if not len(own):
        return ValueError(
            f"{_name(ring)} must lie inside the polygon and outside the other holes, but "
            f"{boundary.named(edge)} does not. {_CURE}"
        )
    first, second = own[abs(own - edge).min(axis=1).argmin()]
    return boundary.fault(first, "passes to the wrong side of", second)


def trapezoids(boundary: Boundary) -> Float[np.ndarray, "t 2 2 2"]:
    """Pieces with level bases, about one for each vertex: bottom and top, left and right, x and y.

    A line sweeps upward. A piece lasts for as long as the same two edges face each other.
    """
    contacts, edges = _contacts(boundary), boundary.edges
    falls = edges[:, 0, 1] > edges[:, 1, 1]
    bottom, top = np.where(falls[:, None, None], edges[:, ::-1], edges).transpose(1, 0, 2)
    heights, slack = np.unique(edges[..., 1]), _SAME * abs(edges[..., 0]).max()
    order = np.argsort(bottom[:, 1])
    entering = np.split(order, np.searchsorted(bottom[order, 1], heights[1:]))

    def x_at(rows: Int[np.ndarray, "..."], y: np.ndarray) -> np.ndarray:
        share = (y - bottom[rows, 1]) / (top[rows, 1] - bottom[rows, 1])
        return bottom[rows, 0] + share * (top[rows, 0] - bottom[rows, 0])

    active = left = np.zeros(0, int)
    facing, since, pieces = np.full(len(edges), -1), np.zeros(len(edges), int), []
    for level, new in enumerate(entering):
        active = np.append(active, new)
        active = active[top[active, 1] > heights[level]]
        x = x_at(active, heights[level : level + 2, None]).mean(axis=0)
        active, x = active[order := np.argsort(x, kind="stable")], x[order]
        windings = np.cumsum(2 * falls[active] - 1)[:-1]
        if (is_wrong := ((windings < 0) | (windings > 1)) & (np.diff(x) > slack)).any():
            raise _misplaced(boundary, contacts, active[is_wrong.argmax()])
        before, is_new = facing[left], facing[active[::2]] != active[1::2]
        facing[left], facing[active[::2]] = -1, active[1::2]
        ended = facing[left] != before
        pieces.append(np.stack([left, before, since[left], np.full_like(left, level)])[:, ended])
        left = active[::2]
        since[left[is_new]] = level
    sides, levels = np.hsplit(np.hstack(pieces).T, 2)
    y = heights[levels][:, :, None]
    corners = np.stack(np.broadcast_arrays(np.sort(x_at(sides[:, None], y), axis=2), y), axis=-1)
    return corners[(corners[:, :, 1, 0] > corners[:, :, 0, 0]).any(axis=1)]
