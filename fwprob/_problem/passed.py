"""The last check of an objective's program, and the memory of those that have passed them all."""

import dataclasses
import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from .._functionals import Atoms, Derivatives, Functional
from .._functionals.plain import TRACED_ATOMS, Plain
from .._functionals.row_mean import RowMean
from .._measure import Measure
from .._numerics.kernels import run
from .._numerics.lifting import Lifted
from .._numerics.precision import eps, real_dtype
from .._numerics.programs import JUMPS, all_equations
from .._numerics.sizes import size_class
from .._numerics.switch import is_eager, native, xp

_MOST_REMEMBERED = 256
"""Programs. That is more than have their kernels kept."""
_MOST_ENTRIES = 2**24
"""In the table that a plain function makes of all its rows and atoms. It is not run on more."""
_MISLEADING = {"stop_gradient", "bitcast_convert_type", "reduce_precision", "nextafter"}
"""Their derivative is not that of their values."""


@dataclasses.dataclass
class _Record:
    has_passed: bool = False
    holds_for_any_data: bool = False


@functools.lru_cache(_MOST_REMEMBERED)
def _record(program: Hashable) -> _Record:
    return _Record()


def program_of(functional: Functional) -> Hashable:
    """Equal for objectives that differ only in the values of their arrays."""
    return jax.tree.structure(functional.whole.traced_at(TRACED_ATOMS))


def is_known_sound(functional: Functional) -> bool:
    """Whether its program has passed the checks, and no other data could make it fail them."""
    return type(functional.whole) is RowMean and _record(program_of(functional)).holds_for_any_data


def passes(plain: Plain | None, functional: Functional, start: Measure) -> bool:
    """For a functional that has passed the other checks: whether it agrees with any plain function
    in which it was found."""
    if not is_eager() or (plain is None and type(functional.whole) is not RowMean):
        return True
    record = _record(program_of(functional))
    if not record.has_passed:
        record.has_passed = plain is None or agrees(plain, functional, start.atoms)
        record.holds_for_any_data = record.has_passed and _is_smooth(functional.whole)
    return record.has_passed


def agrees(plain: Plain, functional: Functional, points: Atoms) -> bool:
    """On some measure with these atoms. Nothing can be checked under a trace."""
    size = size_class(len(points))
    if plain.entries * size > _MOST_ENTRIES or not is_eager():
        return True
    atoms, weights = native(points)[np.arange(size) % len(points)], 2 + np.cos(np.arange(size))
    atoms, weights = (xp.asarray(x, real_dtype()) for x in (atoms, weights / weights.sum()))
    own = float(run(plain.traced_at(size).program, atoms, weights))  # pyright: ignore
    found = Derivatives(functional).gradient(atoms, weights)
    slack = eps() ** 0.5 * (abs(found.value) + abs(found.h).max())
    # A sum of exponentials may underflow where its logarithm does not.
    return bool(np.isinf(own) or not np.isfinite(slack) or abs(own - found.value) <= slack)


def _is_smooth(J: Functional) -> bool:
    """A loss of integrals is a function of the measure. Its derivatives hold unless a rule, a
    rounding or a comparison breaks them, which a zero among the data could hide from one check."""
    if type(J) is not RowMean:
        return False
    parts: list[Lifted] = [J.terms.feature, J.terms.loss]  # pyright: ignore
    of_feature, of_loss = (all_equations(part.program) for part in parts)
    is_real = all(jnp.issubdtype(v.dtype, jnp.inexact) for e in of_loss for v in e.outputs)
    has_jumps = not is_real or any(e.name in (*JUMPS, "rem") for e in of_loss)
    is_misled = any(e.name in _MISLEADING for e in of_feature + of_loss)
    return not (has_jumps or is_misled or any(part.code.has_rules for part in parts))
