"""Ready models. Each is an objective that holds its data; most offer a `.domain()`."""

from ._mixture import Mixture
from ._mixture_families import BinomialMixture, GaussianMixture, NormalScaleMixture, PoissonMixture

__all__ = ["BinomialMixture", "GaussianMixture", "Mixture", "NormalScaleMixture", "PoissonMixture"]
