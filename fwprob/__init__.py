"""Frank-Wolfe optimisation over probability measures."""

from . import objectives, plot
from ._certify import certify, check_objective
from ._constraints import Moment
from ._domains import Ball, Box, Points, Polytope, Product, Simplex, Sphere
from ._expectation import Expectation
from ._influence import influence
from ._measure import Measure
from ._minimize import minimize
from ._objective import Composite, ObjectiveError
from ._oracles import Multistart
from ._problem import Problem
from ._sharding import shard
from ._solution import Solution
from ._solvers import FrankWolfe, FullyCorrective
from ._status import Status

__all__ = [
    "Ball",
    "Box",
    "Composite",
    "Expectation",
    "FrankWolfe",
    "FullyCorrective",
    "Measure",
    "Moment",
    "Multistart",
    "ObjectiveError",
    "Points",
    "Polytope",
    "Problem",
    "Product",
    "Simplex",
    "Solution",
    "Sphere",
    "Status",
    "certify",
    "check_objective",
    "influence",
    "minimize",
    "objectives",
    "plot",
    "shard",
]
