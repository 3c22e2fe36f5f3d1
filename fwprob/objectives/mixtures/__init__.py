"""Mixture likelihoods, and the posteriors that follow from a fit."""

from ._counts import BinomialMixture, PoissonMixture
from ._means import NormalMeans
from ._mixture import Mixture
from ._normal import GaussianMixture
from ._scale import NormalScaleMixture

__all__ = [
    "BinomialMixture",
    "GaussianMixture",
    "Mixture",
    "NormalMeans",
    "NormalScaleMixture",
    "PoissonMixture",
]
