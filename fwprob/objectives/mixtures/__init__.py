"""Mixture likelihoods, and the posteriors that follow from a fit."""

from ._counts import BinomialMixture, PoissonMixture
from ._mixture import Mixture
from ._normal import GaussianMixture, NormalScaleMixture

__all__ = ["BinomialMixture", "GaussianMixture", "Mixture", "NormalScaleMixture", "PoissonMixture"]
