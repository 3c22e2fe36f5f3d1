"""What a solve carries from step to step, and the protocols through which features enter it."""

from .records import Duals, Evidence, Feasibility, LastGain, Rounding, Yardstick, status_if
from .settings import Plan, Scrutiny
from .slots import blank_state, holding, resized
from .stand_in import StandIn
from .state import Approximation, Reading, Reweighted, State, WeightSet, live_slots, stand_in

__all__ = [
    "Approximation",
    "Duals",
    "Evidence",
    "Feasibility",
    "LastGain",
    "Plan",
    "Reading",
    "Reweighted",
    "Rounding",
    "Scrutiny",
    "StandIn",
    "State",
    "WeightSet",
    "Yardstick",
    "blank_state",
    "holding",
    "live_slots",
    "resized",
    "stand_in",
    "status_if",
]
