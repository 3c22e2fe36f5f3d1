"""Everything that autodiff derives from an objective."""

from typing import Any

from .._draws import Sample
from .._expectation import Expectation
from .._sharding import Sharded
from .base import Atoms, Curvature, Derivatives, Gradient, Influence, Weights, evaluate_influence
from .composite import differentiate_exactly
from .plain import PlainDerivatives
from .sampled import SampledDerivatives
from .sharded import ShardedDerivatives
from .summed import SummedDerivatives
from .tabulated import Tabulated, tabulate

__all__ = [
    "Atoms",
    "Curvature",
    "Derivatives",
    "Gradient",
    "Influence",
    "PlainDerivatives",
    "SampledDerivatives",
    "SummedDerivatives",
    "Tabulated",
    "Weights",
    "differentiate",
    "evaluate_influence",
    "tabulate",
]


def differentiate(
    objective: Any,
    args: tuple[Any, ...],
    fingerprint: bytes = b"",
    sample: Sample | None = None,
    rows_used: Any = None,
) -> Derivatives:
    """An `Expectation` needs the `sample` to average over."""
    if isinstance(objective, Expectation):
        assert sample is not None
        return SampledDerivatives(objective, args, sample, fingerprint=fingerprint)
    if isinstance(objective, Sharded):
        return ShardedDerivatives(objective, args, fingerprint=fingerprint)
    return differentiate_exactly(objective, args, fingerprint, rows_used)
