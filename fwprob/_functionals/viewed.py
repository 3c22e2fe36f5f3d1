"""A user's objective, as a function of the one non-negative measure that is solved for."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PyTree, Scalar

from .._domains import SignedView, View
from .base import Atoms, Weights
from .composite import ObjectiveError, OuterProduct, has_structure
from .expectation import Expectation
from .sharding import Sharded
from .worst_case import WorstCase

_HELD = {Expectation: "loss", Sharded: "objective", WorstCase: "objective"}
"""Where each kind of objective that holds another keeps it."""


class Integrand(eqx.Module):
    """A user's function of one point, as a function of an atom."""

    f: PyTree
    view: View = eqx.field(static=True)

    def __call__(self, x: Float[Array, " d"], *args: PyTree) -> Array:
        return self.view.integrand(self.f, x, *args)


class Viewed(eqx.Module):
    """It has every optional member that the objective has, such as `hints`, but for those that
    were used before it was made."""

    objective: Callable[..., Any]
    view: View = eqx.field(static=True)

    def __call__(self, atoms: Atoms, weights: Weights, *args: PyTree) -> Scalar:
        return self.objective(*self.view.received(atoms, weights), *args)

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_") or name in ("objective", "prepare", "allowed_weights"):
            raise AttributeError(name)
        member = getattr(self.objective, name)
        if name != "smoothed":
            return member

        def smoothed(tau: Scalar) -> Viewed:
            return self if (smooth := member(tau)) is self.objective else Viewed(smooth, self.view)

        return smoothed


def viewed(objective: PyTree, view: View) -> PyTree:
    """A ready model with coordinates of its own `takes_vectors`, whatever names they are given."""
    view = view.unnamed if getattr(objective, "takes_vectors", False) else view
    if view.changes_nothing or isinstance(objective, Viewed):
        return objective
    for kind, field in _HELD.items():
        if isinstance(objective, kind):
            inner = viewed(getattr(objective, field), view)
            return eqx.tree_at(lambda outer, field=field: getattr(outer, field), objective, inner)
    return Viewed(objective, view)


def with_its_structure(objective: PyTree) -> PyTree:
    """A `Composite` of atoms, in place of a view of one."""
    if not (isinstance(objective, Viewed) and has_structure(composite := objective.objective)):
        return objective
    feature, is_signed = composite.feature, isinstance(objective.view, SignedView)
    if is_signed and composite.log:
        raise ObjectiveError(
            "A Composite with log=True, such as a mixture, needs weights that are not negative. "
            "Leave signed out, or write its feature without the logarithm."
        )
    if isinstance(feature, OuterProduct) and not is_signed:
        feature = OuterProduct(Integrand(feature.factor, objective.view))
    else:
        feature = Integrand(feature, objective.view)
    return eqx.tree_at(lambda c: c.feature, composite, feature)
