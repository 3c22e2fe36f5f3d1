"""A design's criterion in NumPy, and what exchanging one run for another would make it.

The search takes thousands of steps on small matrices, where a call to compiled code would cost
more than the arithmetic. Scores are logarithms: a fall of 0.01 is 1% more efficiency.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Real

Rows = Float[np.ndarray, "scenarios responses *runs p"]
"""Each run adds the outer products of its rows to M."""
Counts = Real[np.ndarray, " n"]
"""The number of runs at each setting."""
Information = Float[np.ndarray, "*designs scenarios p p"]

_EIGENVALUE_POWER = 8
"""To rank exchanges under E, each eigenvalue counts by this power of its share of the largest."""
_LEAST_DETERMINANT_RATIO = 1e-12
"""Below this ratio an exchange has made M singular, and the sign is rounding."""


class Score(NamedTuple):
    criterion: str
    targets: Float[np.ndarray, "scenarios p q"]
    previous: Float[np.ndarray, "scenarios p p"]
    offsets: Float[np.ndarray, " scenarios"]
    units: Float[np.ndarray, " scenarios"]
    """A scenario's criterion enters as (value + offset) / unit."""
    prior: Float[np.ndarray, " scenarios"] | None
    """None for the worst scenario, in place of the mean."""
    ridge: float = 1e-6
    """Where M is near I. It ranks singular designs too, and lets a search pass through them."""
    softness: float = 0.0
    """Of any maximum, over scenarios or over eigenvalues, so that it has a slope."""

    @property
    def is_logarithm(self) -> bool:
        return self.criterion in ("D", "Ds")

    @property
    def has_kinks(self) -> bool:
        return self.criterion == "E" or self.prior is None

    def ranks_exactly(self, rows: Rows) -> bool:
        """Whether `exchanges` gives the scores themselves, and not only a guide to them."""
        return rows.shape[1] == 1 and self.criterion not in ("E", "Ds")

    def information(self, rows: Rows, counts: Counts | int = 1) -> Information:
        products = ((rows.mT * counts) @ rows).sum(axis=1)
        return self.previous + products + self.ridge * np.eye(rows.shape[-1])

    def values(self, M: Information) -> Float[np.ndarray, "*designs scenarios"]:
        if self.criterion == "D":
            return -np.linalg.slogdet(M)[1]
        covariance = self.targets.mT @ np.linalg.solve(M, self.targets)
        if self.criterion == "Ds":
            return np.linalg.slogdet(covariance)[1]
        if self.criterion == "E":
            return np.exp(self._largest(np.log(abs(np.linalg.eigvalsh(covariance)))))
        return np.trace(covariance, axis1=-2, axis2=-1)

    def _largest(self, x: Float[np.ndarray, "... k"]) -> Float[np.ndarray, "..."]:
        if not self.softness:
            return x.max(axis=-1)
        return self.softness * np.logaddexp.reduce(x / self.softness, axis=-1)

    def total(
        self, values: Float[np.ndarray, "*designs scenarios"]
    ) -> Float[np.ndarray, "*designs"]:
        scaled = (values + self.offsets) / self.units
        if self.prior is not None:
            scaled = scaled[..., 0] if len(self.prior) == 1 else scaled @ self.prior
        logs = scaled if self.is_logarithm else np.log(np.where(scaled > 0, scaled, np.inf))
        return self._largest(logs) if self.prior is None else logs

    def __call__(self, M: Information) -> Float[np.ndarray, "*designs"]:
        return self.total(self.values(M))

    def _weighted_targets(
        self, inverse: Information, power: float
    ) -> Float[np.ndarray, "scenarios p q"]:
        """K such that trace Kᵀ M⁻¹ K has the criterion's slope at this M."""
        K = self.targets
        if self.criterion == "Ds":
            return np.linalg.solve(np.linalg.cholesky(K.mT @ inverse @ K), K.mT).mT
        if self.criterion != "E":
            return K
        sizes, directions = np.linalg.eigh(K.mT @ inverse @ K)
        sizes = abs(sizes / sizes[:, -1:])
        weights = sizes ** (power - 1) * (sizes**power).sum(axis=1, keepdims=True) ** (
            1 / power - 1
        )
        return K @ directions * weights[:, None] ** 0.5

    def slope(self, M: Information) -> Information:
        """Of the score, in M."""
        inverse, scaled = np.linalg.inv(M), (self.values(M) + self.offsets) / self.units
        if self.prior is None:
            logs = scaled if self.is_logarithm else np.log(scaled)
            shares = scipy.special.softmax(logs / self.softness) / (
                1 if self.is_logarithm else scaled
            )
        else:
            shares = self.prior / (1 if self.is_logarithm else self.prior @ scaled)
        if self.criterion != "D":
            half = inverse @ self._weighted_targets(inverse, 1 / (self.softness or 1))
            inverse = half @ half.mT
        return -inverse * (shares / self.units)[:, None, None]

    def exchanges(
        self,
        M: Information,
        values: Float[np.ndarray, " scenarios"],
        held: Float[np.ndarray, "s r n p"],
        own: Float[np.ndarray, "s r n k p"],
        shared: Float[np.ndarray, "s r m p"],
    ) -> Float[np.ndarray, "n k+m"]:
        """The score if each held run gave way to each of its own candidates, or of the shared ones.

        These are Fedorov's formulas for a change of rank two, summed over the responses.
        """
        inverse = np.linalg.inv(M)
        rows = np.concatenate(
            [held, own.reshape(*held.shape[:2], -1, held.shape[-1]), shared], axis=2
        )
        solved, (n, k) = rows @ inverse[:, None], own.shape[2:4]

        def forms(left: Rows, right: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """For the run that leaves, for the one that enters, and between them."""
            squares, leaving = np.einsum("...p,...p", left, right), left[:, :, :n]
            mine = right[:, :, n : n + n * k].reshape(*leaving.shape[:3], k, leaving.shape[-1])
            ours = squares[:, :, None, n + n * k :].repeat(n, axis=2)
            entering = squares[:, :, n : n + n * k].reshape(mine.shape[:4]), ours
            between = (mine @ leaving[..., None])[..., 0], leaving @ right[:, :, n + n * k :].mT
            return squares[:, :, :n, None], np.concatenate(entering, 3), np.concatenate(between, 3)

        leaving, entering, between = forms(solved, rows)
        ratio = np.maximum((1 + entering) * (1 - leaving) + between**2, _LEAST_DETERMINANT_RATIO)
        if self.criterion == "D":
            changes = -np.log(ratio)
        else:
            aimed = solved @ self._weighted_targets(inverse, _EIGENVALUE_POWER)[:, None]
            lost, won, mixed = forms(aimed, aimed)
            changes = ((1 + entering) * lost - (1 - leaving) * won - 2 * between * mixed) / ratio
        changes = changes[:, 0] if changes.shape[1] == 1 else changes.sum(axis=1)
        if not (self.is_logarithm or self.ranks_exactly(held)):  # A guide may promise too much.
            changes = values[:, None, None] * np.expm1(
                np.minimum(changes / values[:, None, None], 1)
            )
        return self.total(values + np.moveaxis(changes, 0, -1))
