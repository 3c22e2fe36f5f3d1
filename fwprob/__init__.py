"""Frank-Wolfe optimisation over probability measures."""

from . import objectives, plot
from ._certify import certify, check_objective
from ._domains import (
    Ball,
    Box,
    Covariances,
    Periodic,
    Points,
    Polygon,
    Polytope,
    Product,
    Region,
    Simplex,
    Sphere,
    Union,
)
from ._functionals import Composite, Expectation, ObjectiveError, OuterProduct, WorstCase, shard
from ._influence import influence
from ._measure import Measure
from ._minimize import minimize
from ._minimize_many import minimize_many
from ._oracles import Multistart
from ._problem import Constraint, Density, Moment, Problem
from ._solution import Solution
from ._solvers import FrankWolfe, FullyCorrective, Particles, Solver
from ._status import Status

__all__ = [
    "Ball",
    "Box",
    "Composite",
    "Constraint",
    "Covariances",
    "Density",
    "Expectation",
    "FrankWolfe",
    "FullyCorrective",
    "Measure",
    "Moment",
    "Multistart",
    "ObjectiveError",
    "OuterProduct",
    "Particles",
    "Periodic",
    "Points",
    "Polygon",
    "Polytope",
    "Problem",
    "Product",
    "Region",
    "Simplex",
    "Solution",
    "Solver",
    "Sphere",
    "Status",
    "Union",
    "WorstCase",
    "certify",
    "check_objective",
    "influence",
    "minimize",
    "minimize_many",
    "objectives",
    "plot",
    "shard",
]
