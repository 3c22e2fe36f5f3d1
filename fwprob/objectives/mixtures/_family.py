"""What the named mixtures share: inputs given once or by row, and a domain from the data."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..._domains import Box
from ..._inputs import UserArray, by_name, is_traced, on_device
from ..._inputs.working_precision import methods_in_float64
from ..._measure import Measure
from ..._numerics.switch import XpArray
from ..._solution import Solution
from .._fits import read_fit
from ._marginal import Marginal, averaged
from ._mixture import Mixture


class _Kernel(eqx.Module):
    """A log-likelihood whose named inputs are either shared or read from the row."""

    function: Callable[..., Scalar]
    shared: dict[str, Array]

    def __call__(self, x: Float[Array, " d"], row: dict[str, Array]) -> Scalar:
        return self.function(x, **self.shared, **row)


@methods_in_float64
class Family(Mixture):
    """A mixture whose constructor takes named columns."""

    takes_vectors: ClassVar[bool] = True
    _details: dict[str, Array | None]
    """The constructor's arguments that new observations inherit; None for those given per row."""
    _observation: ClassVar[str] = "y"
    """The name of the observed input."""

    def _build(
        self,
        function: Callable[..., Scalar],
        rows: dict[str, XpArray],
        inputs: dict[str, XpArray],
        sample_weight: UserArray,
        varying: bool,
    ) -> None:
        """`inputs` join the rows if they are `varying`, and are otherwise stored once."""
        inputs = {name: on_device(value) for name, value in inputs.items()}
        rows = {name: on_device(value) for name, value in rows.items()}
        kernel = _Kernel(function, {} if varying else inputs)
        Mixture.__init__(
            self, kernel, rows | inputs if varying else rows, sample_weight=sample_weight
        )

    @property
    def _shares_details(self) -> bool:
        """Whether the rows differ in the observed input alone."""
        return all(value is not None for value in self._details.values())

    def _input(self, name: str) -> XpArray:
        value = (self.feature.log_likelihood.shared | self.data[0])[name]  # pyright: ignore
        return value if is_traced(value) else np.asarray(value)

    def _describing(self, new: tuple[Any, ...], details: dict[str, Any]) -> Mixture:
        if not new and self._observation in details:
            details = dict(details)
            new = (details.pop(self._observation),)
        if new:
            rows = by_name(
                self._observation, new[0], self.column_labels, "the model", needs_all=True
            )
            new = (rows, *new[1:])
        return super()._describing(new, details)

    def _for_observations(self, *new: UserArray, **details: Any) -> Mixture:
        return type(self)(*new, **self._inherited(new, details))

    def _inherited(self, new: tuple[Any, ...], details: dict[str, Any]) -> dict[str, Any]:
        if len(new) == 1 and not details.keys() - {"sample_weight"}:
            for name, value in self._details.items():
                if value is None:
                    raise ValueError(
                        f"This model has a {name} for each observation, so new ones need theirs. "
                        f"Pass {name}=... as well."
                    )
            details |= self._details
        return details

    def _at_rows(self, name: str, rows: np.ndarray) -> np.ndarray:
        return self._input(name)[rows] if name in self.data[0] else self._input(name)

    def _density_in_rows(self, measure: Measure, values: np.ndarray, rows: np.ndarray) -> XpArray:
        details = {name: self._at_rows(name, rows) for name in self._details}
        return self.density(measure, values, **details)

    def marginal_of_data(
        self, fit: Measure | Solution, args: tuple[Any, ...], column: int | str | None
    ) -> Marginal:
        measure, observed = read_fit(fit)[0], self._input(self._observation).ravel()
        weights = np.ones(len(observed)) if self.data[1] is None else np.asarray(self.data[1])
        density = functools.partial(self._density_in_rows, measure)
        mean = averaged(
            density, np.ones(1) if self._shares_details else weights, len(measure.weights)
        )
        name = (*self.column_labels, self._observation)[0]
        return Marginal(observed, weights, name, self._observation != "y", mean)

    @abc.abstractmethod
    def hints(self) -> Float[Array, "N d"]:
        """Each observation's own estimate of x."""

    def domain(self) -> Box:
        """A box that holds every atom of the optimum."""
        estimates = self.hints()
        return Box(estimates.min(axis=0), estimates.max(axis=0))


def if_shared(value: XpArray, varying: bool) -> Array | None:
    return None if varying else on_device(value)
