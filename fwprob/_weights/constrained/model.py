"""The quadratic model of the master, with each row linearised, and the step that it proposes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._functionals import Atoms, Curvature, Weights
from ..._numerics.precision import eps, finite_or_zero, tiny
from ..._numerics.switch import XpScalar, cholesky_solve, cond, put, xp
from ..._problem import Rows
from ..._state import Duals
from ..correction.newton import joint_model
from .master import Master, Point
from .programme import Model, optimum

_RIDGE = 256
"""In rounding errors. A scaled Hessian that this does not make definite is not convex."""
_LEAST_CURVATURE_POWER = 0.5
"""A power of the rounding error. Where h is flat, this curvature keeps an atom from drifting."""


class Sliding(NamedTuple):
    movable: Bool[Array, "n d"]
    reach: Float[Array, " n"]
    """About the furthest that each atom should go in a step, in units of the domain."""
    damping: XpScalar
    """Relative to the Hessian's diagonal."""


class Proposal(NamedTuple):
    weights: Weights
    dipoles: Atoms
    """Weight times shift."""
    duals: Duals
    value: XpScalar
    rows: Float[Array, " m"]
    """This and `value` are as the linearisations predict."""
    motion: XpScalar
    """About the most by which moving an atom lowers h."""


def proposal(master: Master, at: Point, duals: Duals, sliding: Sliding | None) -> Proposal:
    """The optimum of the model. In the feasibility phase, that is its least violation."""
    (n, d), unit = at.atoms.shape, master.problem.domain.unit
    if sliding is None:
        model = _model_in_weights(master, at, duals)
        point, duals = optimum(master, at, duals, model, may_relax=True)
        dipoles, motion = xp.zeros((n, d)), 0.0
    else:
        model, faces, stiffness = _model_with_dipoles(master, at, duals, sliding)
        point, duals = optimum(master, at, duals, model, may_relax=False)
        dipoles = (faces * point[n:].reshape(n, 1, d)).sum(axis=2)
        motion = (stiffness * dipoles**2 / xp.maximum(at.weights, tiny())[:, None]).sum(1).max()
    cases = xp.where(master.live_cases, at.cases.offsets + model.cases @ point, -np.inf)
    rows = at.rows.offsets + model.rows @ point
    return Proposal(point[:n] / point[:n].sum(), dipoles * unit, duals, cases.max(), rows, motion)


def _curvature(master: Master, at: Point, duals: Duals, move: bool) -> Curvature:
    """Of the Lagrangian, made convex."""
    # A broken row keeps its curvature, even if the last model met it with a multiplier of zero.
    broken = duals.seeks_feasibility & (master.excess(at) > 0)
    duals = duals._replace(multipliers=xp.where(broken, 1 / duals.units, duals.multipliers))
    curvature = master.lagrangian(duals).curvature(at.atoms, at.weights, master.live, move)
    members = master.problem.view.members(at.atoms)
    return curvature._replace(interaction=_convex(curvature.interaction, at.weights, members))


def _cases_and_usable(master: Master, at: Point, duals: Duals) -> tuple[Rows, Bool[Array, " n"]]:
    """The objective's rows, which the feasibility phase ignores, and which atoms may have mass."""
    cases = at.cases._replace(columns=xp.where(duals.seeks_feasibility, 0, at.cases.columns))
    finite = xp.isfinite(cases.columns).all(axis=0) & xp.isfinite(at.rows.columns).all(axis=0)
    return cases, master.live & (finite | (at.weights > 0))


def _model_in_weights(master: Master, at: Point, duals: Duals) -> Model:
    hessian = _curvature(master, at, duals, move=False).interaction
    cases, usable = _cases_and_usable(master, at, duals)
    return Model(hessian, finite_or_zero(cases.columns), finite_or_zero(at.rows.columns), usable)


def _model_with_dipoles(
    master: Master, at: Point, duals: Duals, sliding: Sliding
) -> tuple[Model, Float[Array, "n d d"], Float[Array, "n d"]]:
    """Also returns each atom's projection on its face, and the undamped curvature in its dipole."""
    (n, d), domain = at.atoms.shape, master.problem.domain
    curvature = _curvature(master, at, duals, move=True)
    cases, usable = _cases_and_usable(master, at, duals)
    movable, slope = sliding.movable & (at.weights > 0)[:, None], at.weighted(duals, "slopes")
    size_of_terms = at.weights @ finite_or_zero(at.terms(duals)) + tiny()
    least = eps() ** _LEAST_CURVATURE_POWER * size_of_terms
    floor = (least / sliding.reach**2)[:, None, None] * xp.eye(d)
    curvature = curvature._replace(local=curvature.local + floor / domain.unit**2)
    hessian, _, faces = joint_model(
        domain, at.atoms, at.weights, at.weights, slope, movable, curvature, sliding.reach
    )
    index, stiffness = np.arange(n, n + n * d), hessian.diagonal()[n:]
    hessian = put(hessian, (index, index), (1 + sliding.damping + _RIDGE * eps()) * stiffness)

    def with_dipoles(rows: Rows) -> Float[Array, "m v"]:
        by_dipoles = xp.einsum("nij,mni->mnj", faces, rows.slopes * domain.unit)
        return finite_or_zero(xp.hstack([rows.columns, by_dipoles.reshape(-1, n * d)]))

    usable = xp.append(usable, faces.any(axis=1))
    model = Model(hessian, with_dipoles(cases), with_dipoles(at.rows), usable)
    return model, faces, stiffness.reshape(n, d)


def _convex(
    hessian: Float[Array, "v v"], weights: Weights, members: Float[Array, "k n"]
) -> Float[Array, "v v"]:
    """As a form in the weights themselves rather than their change, and with no negative part.

    J need be convex only along changes that keep the mass of each measure.
    """
    laws = members * weights / xp.maximum(members @ weights, tiny())[:, None]
    laws, members = (xp.pad(x, ((0, 0), (0, len(hessian) - len(weights)))) for x in (laws, members))
    pull, is_weight = laws @ hessian, members.sum(axis=0)
    pull -= (pull @ laws.T) @ members / 2
    size = xp.sqrt(abs(hessian.diagonal()) + 2 * (members * abs(pull)).sum(axis=0) + tiny())
    pulled = members.T @ pull
    centred = hessian - pulled - pulled.T
    scaled = centred / size / size[:, None]

    def clipped() -> Float[Array, "v v"]:
        values, vectors = xp.linalg.eigh(finite_or_zero(scaled))
        return (vectors * xp.maximum(values, 0)) @ vectors.T

    ridged = scaled + _RIDGE * eps() * xp.eye(len(scaled))
    is_convex = xp.isfinite(cholesky_solve(ridged, is_weight)).all()
    return cond(is_convex, lambda: scaled, clipped) * size * size[:, None]
