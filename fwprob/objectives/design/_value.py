"""The criterion of one design, which may be singular."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..._functionals import Composite
from ..._inputs import is_traced, on_device, require_vectors
from ..._measure import Measure, origin_of
from ..._numerics.kernels import Compiled
from ..._numerics.precision import eps
from ..._numerics.settings import tracing_settings
from ..._numerics.switch import XpArray, constant, native, xp
from ._base import Design, in_basis_of, rows_by_scenario
from ._criteria import MAY_BE_SINGULAR
from ._estimable import nearest_estimable, slightly_moved, without_traces
from ._prepared import PreparedDesign


def design_value(
    design: Design, atoms: XpArray, weights: XpArray, around: XpArray | None = None
) -> Scalar:
    """Any points `around` the design show the scale on which its settings were chosen."""
    if design.over is not None:
        raise ValueError(
            "A minimax design's value takes a search over θ. Read it from "
            "fw.certify(model, design, domain).value."
        )
    require_vectors(atoms)
    atoms, weights = on_device(atoms), on_device(weights)
    fixed_atoms, fixed_weights = native(constant((atoms, weights)))
    shares = xp.where(fixed_weights > eps() ** 2, fixed_weights, 0)
    prepared = in_basis_of(design, fixed_atoms, shares)[0]
    known = native(prepared.data.known)
    value_of = Compiled(Composite.__call__)
    if design.criterion not in MAY_BE_SINGULAR or (not is_traced(known) and known.all()):
        return value_of(prepared, atoms, weights)

    def value_by(kept: Float[Array, " n"]) -> Scalar:
        return value_of(_allowing_moves(design, fixed_atoms, kept, around), atoms, weights)

    by_all, main_shares = value_by(shares), without_traces(shares)
    may_have_traces = is_traced(main_shares) or (main_shares != shares).any()
    by_main_runs = value_by(main_shares) if may_have_traces else by_all
    return jnp.where(known.all() | (by_all <= by_main_runs), by_all, by_main_runs)


def _allowing_moves(
    design: Design, points: Float[Array, "n d"], shares: Float[Array, " n"], around: XpArray | None
) -> PreparedDesign:
    """With the targets that the design would estimate if its settings were exact."""
    prepared = in_basis_of(design, points, shares, around)[0]
    points = xp.where(shares[:, None] > 0, points, points[shares.argmax()])
    moved = slightly_moved(points, points if around is None else around)
    at, shares = Compiled(partial(rows_by_scenario, design)), xp.tile(shares, moved.shape[2])
    near, far = (native(at(points, shares)[0]) for points in moved)
    basis, known, K = native((prepared.data.basis, prepared.data.known, prepared.data.targets))
    with tracing_settings():
        shift = constant(nearest_estimable(K, known, (far - near) @ basis) - K)
    return eqx.tree_at(lambda d: d.data.targets, prepared, on_device(K + shift))


def surroundings(*designs: Measure) -> Float[Array, "m d"]:
    """The designs' settings, and points of any domain that they were found on."""
    points = [(design.atoms, origin_of(design).outline) for design in designs]
    return xp.vstack(native(constant(jax.tree.leaves(points))))
