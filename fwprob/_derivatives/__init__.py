"""Everything that autodiff derives from an objective."""

from collections.abc import Callable
from typing import Any

from .._objective import Composite, RowTerms
from .base import Atoms, Curvature, Derivatives, Gradient, Influence, Weights
from .composite import CompositeDerivatives
from .plain import PlainDerivatives

__all__ = [
    "Atoms",
    "Curvature",
    "Derivatives",
    "Gradient",
    "Influence",
    "PlainDerivatives",
    "Weights",
    "differentiate",
]


def differentiate(
    objective: Callable[..., Any], args: tuple[Any, ...], fingerprint: bytes = b""
) -> Derivatives:
    # A subclass with its own __call__ may no longer be what its feature and loss describe.
    if isinstance(objective, Composite) and type(objective).__call__ is Composite.__call__:
        return CompositeDerivatives(RowTerms(objective, args), fingerprint=fingerprint)
    return PlainDerivatives(objective, args, fingerprint=fingerprint)
