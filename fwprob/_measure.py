"""A probability measure with finitely many atoms."""

import contextlib
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ._inputs import (
    count,
    is_traced,
    on_device,
    probabilities,
    real_dtype,
    reals,
    reals_with_gaps,
    require,
    require_same_index,
    rows_of_points,
)
from ._inputs.working_precision import in_float64, methods_in_float64
from ._numerics.precision import eps

_FORMAT_VERSION = 1


@methods_in_float64
class Measure(eqx.Module):
    """The measure Σ weights[i] δ(atoms[i]).

    Args:
        atoms: shape (n, d), or (n,) for d = 1.
        weights: shape (n,), non-negative. They are rescaled to sum to one.
    """

    atoms: Float[Array, "n d"]
    weights: Float[Array, " n"]

    def __init__(self, atoms: Any, weights: Any):
        require_same_index(atoms=atoms, weights=weights)
        atoms, weights = rows_of_points("atoms", atoms), reals("weights", weights)
        weights = weights.reshape(1) if weights.ndim == 0 else weights
        if weights.shape != atoms.shape[:1]:
            raise ValueError(
                f"weights has shape {weights.shape}, but there are {len(atoms)} atoms. "
                "Give one weight for each row of atoms."
            )
        require("weights", weights, weights >= 0, "be non-negative", "Drop that atom.")
        total = weights.sum()
        require("the sum of weights", total, total > 0, "be positive", "Give some atom mass.")
        # Weights that already sum to one keep their bits, so a saved measure returns unchanged.
        if is_traced(total) or abs(total - 1) > 4 * eps():
            weights = weights / total
        self.atoms, self.weights = on_device(atoms), on_device(weights)

    def integrate(self, f: Callable[[Float[Array, " d"]], PyTree]) -> PyTree:
        """∫ f dμ, where `f` takes one point of shape (d,)."""

        def average(values: Array) -> Array:
            weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
            return jnp.sum(weights * jnp.where(weights > 0, values, 0), axis=0)

        return jax.tree.map(average, jax.vmap(f)(self.atoms))

    def mean(self) -> Float[Array, " d"]:
        """∫ x dμ."""
        return self.integrate(lambda x: x)

    def cov(self) -> Float[Array, "d d"]:
        """The covariance matrix of μ."""
        mean = self.mean()
        return self.integrate(lambda x: jnp.outer(x - mean, x - mean))

    def _sorted(self) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
        """Each coordinate in order, and the mass up to each of its values."""
        order = jnp.argsort(self.atoms, axis=0)
        masses = jnp.cumsum(self.weights[order], axis=0)
        return jnp.take_along_axis(self.atoms, order, axis=0), masses / masses[-1]

    def cdf(self, x: Any) -> Array:
        """For each coordinate, the mass at or below `x`.

        For d = 1 the result has the shape of `x`. Otherwise both have a last axis of length d,
        though `x` may be one number.
        """
        x, dim = reals_with_gaps("x", x), self.atoms.shape[1]
        require("x", x, x == x, "not be NaN", "Drop that entry.")
        if dim > 1 and x.shape[-1:] not in [(), (1,), (dim,)]:
            raise ValueError(
                f"x must have a last axis of length {dim}, but its shape is {x.shape}."
            )
        x = x[..., None] if dim == 1 else jnp.broadcast_to(x, (*x.shape[:-1], dim))

        def along(values: Array, masses: Array, x: Array) -> Array:
            return jnp.append(0, masses)[jnp.searchsorted(values, x, side="right")]

        found = jax.vmap(along, -1, -1)(*self._sorted(), jnp.asarray(x, float))
        return found[..., 0] if dim == 1 else found

    def quantile(self, q: Any) -> Array:
        """For each coordinate, the least value with mass `q` at or below it.

        The result has the shape of `q`, and a last axis of length d unless d = 1.
        """
        # Three tenths must reach 0.3, whichever way their sum is rounded; and 0 must reach an atom.
        levels = jnp.maximum(probabilities("q", q) * (1 - 4 * eps()), jnp.finfo(real_dtype()).tiny)

        def along(values: Array, masses: Array) -> Array:
            return values[jnp.searchsorted(masses, levels)]

        found = jax.vmap(along, -1, -1)(*self._sorted())
        return found[..., 0] if self.atoms.shape[1] == 1 else found

    def sample(self, key: PRNGKeyArray, n: int) -> Float[Array, "n d"]:
        """`n` independent draws from μ."""
        return jax.random.choice(key, self.atoms, (count("n", n, 0),), p=self.weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy `.npz` archive to exactly this path. If that fails, any old file stays."""
        atoms, weights = np.asarray(self.atoms), np.asarray(self.weights)
        with _replacing(path) as file:
            np.savez(file, format_version=_FORMAT_VERSION, atoms=atoms, weights=weights)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Measure":
        """Read a file written by `save`."""
        try:
            with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                if version <= _FORMAT_VERSION:
                    return cls(archive["atoms"], archive["weights"])
        except (EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(f"{path} is damaged, or was not written by Measure.save.") from error
        raise ValueError(f"{path} has format version {version}. Upgrade fwprob to read it.")

    def __repr__(self) -> str:
        concrete = eqx.is_array(self.atoms) and not is_traced(self)
        if not concrete or self.atoms.ndim != 2:
            return eqx.tree_pformat(self)
        atoms, weights = np.asarray(self.atoms), np.asarray(self.weights)
        shown = np.sort(np.argsort(-weights)[:12])
        lines = [f"Measure: {len(weights)} atom{'s' * (len(weights) > 1)}, d = {atoms.shape[1]}"]
        lines.append(f"  {'weight':>11}  atom")
        for i in shown:
            point = ", ".join(f"{x:.7g}" for x in atoms[i, :6]) + ", …" * (atoms.shape[1] > 6)
            lines.append(f"  {weights[i]:11.6g}  {point}")
        if len(shown) < len(weights):
            lines.append(f"  … and {len(weights) - len(shown)} lighter atoms")
        return "\n".join(lines)


@contextlib.contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(os.fsdecode(path)))
    folder_is_open = os.access(target.parent, os.W_OK)
    if not folder_is_open or (
        target.exists() and not (target.is_file() and os.access(target, os.W_OK))
    ):
        with open(path, "wb") as file:  # A pipe or a device, or else the error that it deserves.
            yield file
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def unchecked(atoms: Any, weights: Any) -> Measure:
    """A measure that holds these very arrays, for the solvers' inner work."""
    measure = object.__new__(Measure)
    vars(measure).update(atoms=atoms, weights=weights)
    return measure


@in_float64
def trimmed(atoms: Any, weights: Any) -> Measure:
    """The measure without empty atoms or exact repeats, in lexicographic order.

    Under a trace its shape cannot change, so it is left as it is.
    """
    if is_traced((atoms, weights)):
        return Measure(atoms, weights)
    atoms, weights = np.asarray(atoms, real_dtype()), np.asarray(weights)
    order = np.lexsort(atoms.T[::-1])
    atoms, weights = (x[order[weights[order] > 0]] for x in (atoms, weights))
    firsts = np.flatnonzero(np.append(True, (atoms[1:] != atoms[:-1]).any(axis=1)))
    return Measure(atoms[firsts], np.add.reduceat(weights, firsts))


def require_measure(name: str, measure: Any) -> Measure:
    if not isinstance(measure, Measure):
        raise TypeError(
            f"{name} must be a Measure, not {type(measure).__name__}. "
            "Write fw.Measure(atoms, weights), or take a solution's .measure."
        )
    return measure
