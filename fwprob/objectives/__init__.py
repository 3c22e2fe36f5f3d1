"""Ready models. Each is an objective that holds its data; most offer a `.domain()`."""

from ._calibration import Calibration
from ._discrepancy import MaximumMeanDiscrepancy
from ._entropy import CumulativeResidualEntropy
from ._network import OneHiddenLayer
from ._placement import PMeans, VolunteerPlacement
from ._response import MeanResponseTime, ResponseProfile
from ._spikes import SparseSpikes
from .censoring import Censored
from .design import OptimalDesign
from .mixtures import (
    BinomialMixture,
    GaussianMixture,
    Mixture,
    NormalMeans,
    NormalScaleMixture,
    PoissonMixture,
)

__all__ = [
    "BinomialMixture",
    "Calibration",
    "Censored",
    "CumulativeResidualEntropy",
    "GaussianMixture",
    "MaximumMeanDiscrepancy",
    "MeanResponseTime",
    "Mixture",
    "NormalMeans",
    "NormalScaleMixture",
    "OneHiddenLayer",
    "OptimalDesign",
    "PMeans",
    "PoissonMixture",
    "ResponseProfile",
    "SparseSpikes",
    "VolunteerPlacement",
]
