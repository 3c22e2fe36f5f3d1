"""The kinds of objective, and everything that autodiff derives from one."""

from .base import Atoms, Curvature, Functional, Gradient, Weights
from .binding import Binding, Traits, bind, offers_smoothing
from .composite import Composite, ObjectiveError, OuterProduct
from .derivatives import MOST_COSTLY_HINTS, Derivatives, Influence
from .expectation import Expectation
from .forms import functional_of
from .lagrangian import Lagrangian
from .parameters import Layout, Parameters, at_params, opened, read_parameters
from .sharding import shard
from .viewed import Integrand, viewed
from .worst_case import WorstCase

__all__ = [
    "MOST_COSTLY_HINTS",
    "Atoms",
    "Binding",
    "Composite",
    "Curvature",
    "Derivatives",
    "Expectation",
    "Functional",
    "Gradient",
    "Influence",
    "Integrand",
    "Lagrangian",
    "Layout",
    "ObjectiveError",
    "OuterProduct",
    "Parameters",
    "Traits",
    "Weights",
    "WorstCase",
    "at_params",
    "bind",
    "functional_of",
    "offers_smoothing",
    "opened",
    "read_parameters",
    "shard",
    "viewed",
]
