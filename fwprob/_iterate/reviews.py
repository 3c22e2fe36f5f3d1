"""Which reviews a solve from Python gets, in the order in which they act."""

from .._problem import Feature
from .._solvers import Recursion
from .further_starts import FurtherStarts
from .lower_bound import SharperBound
from .proving import Proving
from .regret import LeastValues
from .review import Review


def reviews_for(recursion: Recursion, prove: bool) -> list[Review]:
    problem, features = recursion.problem, recursion.problem.features
    reviews: list[Review] = []
    if Feature.REGRET in features:
        reviews.append(LeastValues(problem, recursion.assessed))
    if prove:
        reviews.append(Proving(problem))
    # Values from different samples cannot be compared, and a density has no atoms to pass between.
    if Feature.PARAMS in features and features.isdisjoint({Feature.EXPECTATION, Feature.DENSITY}):
        reviews.append(FurtherStarts())
    if Feature.EXPECTATION in features and Feature.DENSITY not in features:
        reviews.append(SharperBound())
    return reviews
