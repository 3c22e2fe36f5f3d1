"""Rewriting those of JAX's own functions whose programs hide that each atom is treated alone."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.jax_internals import Equation, Variable, trace_needed
from ..._numerics.lifting import Lifted
from ..._numerics.rewriting import Graph, Replacement, inlined


def graph_of(function: Lifted) -> Graph:
    program, producers = function.code.open_program(), dict[Variable, Equation]()
    (count,) = program.inputs[-1].shape

    def rule(equation: Equation) -> Replacement | None:
        if equation.callee and _has_rule_in_the_way(equation, count):
            return equation.callee, equation.inputs
        found = _scaling(equation, producers) or _unmerged(equation, producers)
        if found is None and not _is_diagonal(equation):
            found = inlined(equation)
        if found is None:
            producers.update(dict.fromkeys(equation.outputs, equation))
        return found

    return Graph.of(program, rule)


def _has_rule_in_the_way(call: Equation, atoms: int) -> bool:
    """The derivative rule of `logsumexp` restates a formula in which the weights must be followed.
    That of `slogdet` solves a linear system, which cannot be run on one matrix of a stack."""
    name = call.library_function or ""
    if "logsumexp" in name:
        return atoms in call.inputs[0].shape
    return "slogdet" in name and len(call.inputs[0].shape) > 2


def _is_diagonal(equation: Equation | None) -> bool:
    if equation is None or equation.library_function != "_diag":
        return False
    return equation.outputs[0].shape == 2 * equation.inputs[0].shape


def _scaling(product: Equation, producers: dict[Variable, Equation]) -> Replacement | None:
    """A product with `jnp.diag(v)`, which would otherwise pass for a term in pairs of atoms."""
    sides = [i for i, v in enumerate(product.inputs) if _is_diagonal(producers.get(v))]
    if product.name != "dot_general" or not sides:
        return None
    (summed, batched), side = product.params["dimension_numbers"], sides[-1]
    if len(summed[0]) != 1 or len(batched[0]):
        return None

    def scaled(other: Array, diagonal: Array) -> Array:
        result = jnp.moveaxis(other, summed[1 - side][0], -1) * diagonal
        return (result if side else jnp.moveaxis(result, -1, 0)).astype(product.outputs[0].dtype)

    operands = [product.inputs[1 - side], producers[product.inputs[side]].inputs[0]]
    return trace_needed(scaled, operands), operands


def _unmerged(reshape: Equation, producers: dict[Variable, Equation]) -> Replacement | None:
    """A vmapped triangular solve, as in a multivariate normal density, merges the atoms' axis with
    another and parts them again. A product with the inverse leaves them apart."""
    solve = producers.get(reshape.inputs[0]) if reshape.name == "reshape" else None
    if solve is None or solve.name != "triangular_solve":
        return None
    matrix, merge = solve.inputs[0], producers.get(solve.inputs[1])
    if merge is None or merge.name != "reshape":
        return None
    *batch, _, size = matrix.shape
    shape, is_left, first = merge.inputs[0].shape, solve.params["left_side"], len(batch)
    if shape != reshape.outputs[0].shape or shape[:first] != tuple(batch) or not shape[first:]:
        return None
    is_reordered = any(step.params["dimensions"] is not None for step in (merge, reshape))
    if is_reordered or shape[first if is_left else -1] != size:
        return None

    def by_inverse(matrix: Array, sides: Array) -> Array:
        identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype), matrix.shape)
        (inverse,), axes = solve.apply(matrix, identity), "abcdefgh"[:first]
        if is_left:
            return jnp.einsum(f"{axes}ij,{axes}j...->{axes}i...", inverse, sides)
        return jnp.einsum(f"{axes}...j,{axes}ji->{axes}...i", sides, inverse)

    operands = [matrix, merge.inputs[0]]
    return trace_needed(by_inverse, operands), operands
