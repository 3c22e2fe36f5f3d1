"""Ready models. Each is an objective that holds its data; most offer a `.domain()`."""

from ._calibration import Calibration
from ._count_mixtures import BinomialMixture, PoissonMixture
from ._design import OptimalDesign
from ._discrepancy import MaximumMeanDiscrepancy
from ._entropy import CumulativeResidualEntropy
from ._mixture import Mixture
from ._network import OneHiddenLayer
from ._normal_mixtures import GaussianMixture, NormalScaleMixture
from ._placement import PMeans, VolunteerPlacement
from ._response import MeanResponseTime, ResponseProfile
from ._spikes import SparseSpikes

__all__ = [
    "BinomialMixture",
    "Calibration",
    "CumulativeResidualEntropy",
    "GaussianMixture",
    "MaximumMeanDiscrepancy",
    "MeanResponseTime",
    "Mixture",
    "NormalScaleMixture",
    "OneHiddenLayer",
    "OptimalDesign",
    "PMeans",
    "PoissonMixture",
    "ResponseProfile",
    "SparseSpikes",
    "VolunteerPlacement",
]
