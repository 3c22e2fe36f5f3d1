"""A box that holds the optimum of a Gaussian mixture whose rows have their own errors."""

import numpy as np
from jaxtyping import Bool, Float

from ._covariances import errors_of

_NEGLIGIBLE_GAIN = 1e-12
"""No atom can gain more than this in h from the rows that it is out of reach of."""
_WIDE_ERROR_RATIO = 100
"""A row with over this many times the median error in every coordinate may not matter."""
_SAFE_SHARE = 0.75
"""Wide rows may give this share of the likelihood ratio an atom needs; far tails give less than
the rest."""


def support_box(
    y: Float[np.ndarray, "N d"],
    whitener: Float[np.ndarray, "N ..."],
    observed: Bool[np.ndarray, "N d"],
    shares: Float[np.ndarray, " N"],
) -> Float[np.ndarray, "2 d"]:
    """`whitener` is the inverse of each row's Cholesky factor, or else that matrix's diagonal.

    At the optimum h ≥ 0, so no row's likelihood ratio exceeds 1/share. That puts each atom within
    a few standard deviations of the rows that it serves.
    """
    # NumPy reduces down a column far faster if its numbers are adjacent.
    y, observed = np.asfortranarray(y), np.asfortranarray(observed)
    if whitener.ndim == 2:
        errors, is_correlated = np.asfortranarray(1 / whitener), np.zeros_like(observed)
    else:
        errors, is_correlated = errors_of(whitener)
    radius = np.sqrt(2 * np.log(len(y) / (_NEGLIGIBLE_GAIN * shares[shares > 0].min())))
    reach = np.where(observed, radius * errors, np.inf)
    # Only correlated errors pull an atom out of the data's range, and only towards a second row.
    box = _hull(y, np.where(is_correlated, reach, 0), observed)
    if len(y) > 1 and is_correlated.any():
        seconds = np.partition(y - reach, 1, axis=0)[1], np.partition(y + reach, -2, axis=0)[-2]
        box = _common(box, _hull(np.vstack([y, *seconds]), 0, True))

    typical = np.array([np.median(e[o]) for e, o in zip(errors.T, observed.T, strict=True)])
    wide = ((errors > _WIDE_ERROR_RATIO * typical) | ~observed).all(axis=1)
    if not wide.any() or not observed[~wide].any(axis=0).all():
        return box
    rest = _hull(y[~wide], reach[~wide], observed[~wide])
    offsets = (abs(y[wide] - rest.mean(axis=0)) + np.ptp(rest, axis=0) / 2) * observed[wide]
    sizes = abs(whitener[wide])
    z = sizes * offsets if sizes.ndim == 2 else (sizes * offsets[:, None]).sum(axis=2)
    # The other rows keep their share of the mass in `rest`, which bounds the wide rows' ratios.
    with np.errstate(over="ignore", invalid="ignore"):
        most = shares[wide] @ np.exp((z**2).sum(axis=1) / 2)
    return _common(box, rest) if most < _SAFE_SHARE * shares[~wide].sum() else box


def _hull(y: np.ndarray, reach: np.ndarray | float, counted: np.ndarray | bool) -> np.ndarray:
    lower = (y - reach).min(axis=0, where=counted, initial=np.inf)
    return np.array([lower, (y + reach).max(axis=0, where=counted, initial=-np.inf)])


def _common(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])
