"""The names and shapes by which users know the coordinates of a point, which is a vector."""

import dataclasses
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._numerics.switch import XpArray, is_traced
from .arrays import reals_with_gaps
from .tables import Names, UserArray, is_frame


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """One array of some `shape`, or else named `parts`, whose entries follow each other."""

    shape: tuple[int, ...] = ()
    parts: tuple[tuple[str, "Coordinates"], ...] = ()

    @classmethod
    def of(cls, name: str, points: PyTree) -> "Coordinates":
        """Those of a dict of arrays, each with a leading axis over the points."""
        if not isinstance(points, Mapping):
            return cls(np.shape(points)[1:] or (1,))
        if not (points and all(isinstance(key, str) for key in points)):
            raise ValueError(f"The keys of {name} must be names, but they are {list(points)}.")
        return cls(parts=tuple((key, cls.of(name, part)) for key, part in points.items()))

    @classmethod
    def from_lists(cls, lists: PyTree) -> "Coordinates":
        """The inverse of `dataclasses.astuple`, after a journey through JSON."""
        shape, parts = lists
        return cls(tuple(shape), tuple((key, cls.from_lists(part)) for key, part in parts))

    @property
    def dim(self) -> int:
        return sum(part.dim for _, part in self.parts) or math.prod(self.shape)

    def labels(self, name: str = "") -> Names:
        """One for each entry, such as `scale`, `mean[1]` and `cov[0, 1]`."""
        if self.parts:
            prefix = name and f"{name}."
            return sum((part.labels(prefix + key) for key, part in self.parts), ())
        indices = np.ndindex(self.shape)
        return (name,) if self.dim == 1 else tuple(f"{name}{list(index)}" for index in indices)

    def shown(self, points: Float[XpArray, "... d"]) -> PyTree:
        if not self.parts:
            return points.reshape(*points.shape[:-1], *self.shape)
        ends = np.cumsum([part.dim for _, part in self.parts]).tolist()
        return {
            key: part.shown(points[..., end - part.dim : end])
            for (key, part), end in zip(self.parts, ends, strict=True)
        }

    def ordered(self, shown: PyTree) -> PyTree:
        """With the keys in the order in which they were named, since JAX sorts those of a dict."""
        if not (self.parts and isinstance(shown, dict)):
            return shown
        return {key: part.ordered(shown[key]) for key, part in self.parts}

    def joined(self, shown: PyTree) -> Float[XpArray, "... d"]:
        """The inverse of `shown`."""
        if not self.parts:
            return shown.reshape(*shown.shape[: -len(self.shape)], self.dim)
        columns = [part.joined(shown[key]) for key, part in self.parts]
        return (jnp if is_traced(columns) else np).concatenate(columns, axis=-1)

    def rows(self, name: str, given: UserArray) -> Float[XpArray, "n d"]:
        """From a user's dict of arrays. One that holds a single point serves for every row."""
        if not self.parts:
            array = reals_with_gaps(name, given)
            is_flat = self.dim == 1 and array.ndim < 2
            if not (is_flat or self.shape in (array.shape, array.shape[1:])):
                wanted = ", ".join(map(str, self.shape))
                raise ValueError(f"{name} must have shape (n, {wanted}), not {array.shape}.")
            return array.reshape(-1, self.dim)
        keys = [key for key, _ in self.parts]
        if not (isinstance(given, Mapping) and set(given) == set(keys)):
            found = f"has {list(given)}" if isinstance(given, Mapping) else "is not a dict"
            raise ValueError(f"{name} must be a dict with the keys {keys}, but it {found}.")
        columns = [part.rows(f"{name}[{key!r}]", given[key]) for key, part in self.parts]
        if len({*map(len, columns)} - {1}) > 1:
            lengths = dict(zip(keys, map(len, columns), strict=True))
            raise ValueError(f"The arrays of {name} must be equally long, but they have {lengths}.")
        xp, count = jnp if is_traced(columns) else np, max(map(len, columns))
        return xp.hstack([xp.broadcast_to(x, (count, x.shape[1])) for x in columns])


def flat_points(name: str, points: UserArray, named: Coordinates | None) -> UserArray:
    """Rows in place of a dict of named coordinates. Anything else is for the caller to read."""
    if not isinstance(points, Mapping) or is_frame(points):
        return points
    if named is None:
        raise TypeError(
            f"{name} is a dict, but the coordinates have no names. Give an array, or name them as "
            "in fw.Product(mean=..., scale=...)."
        )
    return named.rows(name, points)


def shown_points(points: Float[XpArray, "... d"], named: Coordinates | None) -> PyTree:
    return points if named is None else named.shown(points)
