"""The errors that say more than their built-in kinds."""


class ObjectiveError(ValueError):
    """The objective is not a differentiable scalar function of the measure."""


class NotNumbersError(TypeError, ValueError):
    """An input holds text, dates or durations where numbers are needed."""
