"""Reading a fit, which a model's methods take as a `Measure` or as a whole solution."""

from typing import Any

from .._inputs import as_data
from .._inputs.working_precision import with_device_arrays
from .._measure import Measure, require_measure
from .._solution import Solution


def read_fit(
    fit: Measure | Solution, args: tuple[Any, ...] = ()
) -> tuple[Measure, tuple[Any, ...]]:
    """The measure, and the arguments with a solution's parameters first."""
    params = getattr(fit, "params", None)
    args = args if params is None else (params, *args)
    measure = require_measure("measure", getattr(fit, "measure", fit))
    return with_device_arrays(measure), as_data("args", args)
