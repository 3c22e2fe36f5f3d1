"""The kinds of objective, and everything that autodiff derives from one."""

from .base import Atoms, Curvature, Functional, Gradient, Sum, Weights
from .binding import Binding, bind, functional_of
from .composite import Composite, ObjectiveError, OuterProduct
from .derivatives import Derivatives, Influence
from .expectation import Expectation
from .sharding import shard

__all__ = [
    "Atoms",
    "Binding",
    "Composite",
    "Curvature",
    "Derivatives",
    "Expectation",
    "Functional",
    "Gradient",
    "Influence",
    "ObjectiveError",
    "OuterProduct",
    "Sum",
    "Weights",
    "bind",
    "functional_of",
    "shard",
]
