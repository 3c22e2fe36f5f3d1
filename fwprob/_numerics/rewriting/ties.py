"""Which axes of an equation's arrays run in step, as those with one letter do in an `einsum`.

An axis that no rule here ties is taken to be mixed, so a missing rule costs only speed.
"""

import math
from collections.abc import Callable, Iterable

from ..jax_internals import Equation

Tie = list[tuple[int, int]]
"""Pairs of an array's place among the inputs and then the outputs, and one of its axes. Entry i of
each output along it needs only entry i of each input. A tie with no output is reduced."""

_ENTRYWISE = """
    abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp complex conj convert_element_type copy cos cosh cospi
    digamma div eq eq_to erf erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma
    igamma_grad_a igammac imag integer_pow is_finite le le_to lgamma log log1p log2 log2p1 logistic
    lt lt_to max min mul name ne neg nextafter not one_minus_square or polygamma polynomial pow real
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor zeta
"""
_REDUCTIONS = "argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"
_SCANS = "cumlogsumexp cummax cummin cumprod cumsum"
_SCATTERS = "scatter scatter-add scatter-max scatter-min scatter-mul scatter-sub"


def _shapes(equation: Equation) -> list[tuple[int, ...]]:
    return [variable.shape for variable in (*equation.inputs, *equation.outputs)]


def _others(rank: int, *taken: Iterable[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in axes for axes in taken)]


def _entrywise(equation: Equation) -> list[Tie]:
    """An operand may be a scalar, or have a length of one where it is broadcast."""
    shapes = _shapes(equation)
    return [
        [(i, axis) for i, shape in enumerate(shapes) if shape and shape[axis] == length]
        for axis, length in enumerate(shapes[-1])
    ]


def _but_for(acted_on: Callable[[Equation], Iterable[int]]) -> Callable[[Equation], list[Tie]]:
    """For arrays of one rank, and scalars. An axis whose length changes is acted on too."""

    def rule(equation: Equation) -> list[Tie]:
        arrays = {i: shape for i, shape in enumerate(_shapes(equation)) if shape}
        axes = _others(len(equation.outputs[0].shape), [*acted_on(equation)])
        kept = (axis for axis in axes if len({shape[axis] for shape in arrays.values()}) == 1)
        return [[(i, axis) for i in arrays] for axis in kept]

    return rule


def _last_axes(equation: Equation, count: int) -> range:
    rank = len(equation.outputs[0].shape)
    return range(rank - count, rank)


def _broadcast(equation: Equation) -> list[Tie]:
    old, new = _shapes(equation)
    kept = {k: i for i, k in enumerate(equation.params["broadcast_dimensions"]) if old[i] == new[k]}
    return [[(1, k), (0, kept[k])] if k in kept else [(1, k)] for k in range(len(new))]


def _reshape(equation: Equation) -> list[Tie]:
    if equation.name == "reshape" and equation.params["dimensions"] is not None:
        return []
    old, new = (
        {(math.prod(shape[:axis]), length): axis for axis, length in enumerate(shape)}
        for shape in _shapes(equation)
    )
    return [[(0, old[place]), (1, new[place])] for place in old if place in new]


def _transpose(equation: Equation) -> list[Tie]:
    return [[(0, old), (1, new)] for new, old in enumerate(equation.params["permutation"])]


def _reduction(equation: Equation) -> list[Tie]:
    gone = equation.params["axes"]
    kept = _others(len(equation.inputs[0].shape), gone)
    return [[(0, old), (1, new)] for new, old in enumerate(kept)] + [[(0, axis)] for axis in gone]


def _stack(equation: Equation) -> list[Tie]:
    """Or its inverse. One array has an axis more than the others."""
    shapes, added = _shapes(equation), equation.params["axis"]
    rank = min(map(len, shapes))
    return [
        [(i, axis + (len(shape) > rank and axis >= added)) for i, shape in enumerate(shapes)]
        for axis in range(rank)
    ]


def _dot(equation: Equation) -> list[Tie]:
    summed, batched = equation.params["dimension_numbers"]
    kept = [[(0, left), (1, right)] for left, right in zip(*batched, strict=True)]
    for i, operand in enumerate(equation.inputs):
        kept += [[(i, axis)] for axis in _others(len(operand.shape), summed[i], batched[i])]
    gone = [[(0, left), (1, right)] for left, right in zip(*summed, strict=True)]
    return [[*tie, (2, axis)] for axis, tie in enumerate(kept)] + gone


def _gather(equation: Equation) -> list[Tie]:
    (table, _, result), dims = _shapes(equation), equation.params["dimension_numbers"]
    sliced = _others(len(table), dims.collapsed_slice_dims, dims.operand_batching_dims)
    ties = [
        [(0, old), (2, new)]
        for old, new in zip(sliced, dims.offset_dims, strict=True)
        if table[old] == result[new] and old not in dims.start_index_map
    ]
    batched = dict(zip(dims.start_indices_batching_dims, dims.operand_batching_dims, strict=True))
    for old, new in enumerate(_others(len(result), dims.offset_dims)):
        ties.append([(1, old), (2, new), *([(0, batched[old])] if old in batched else [])])
    return ties


def _scatter(equation: Equation) -> list[Tie]:
    (table, _, updates, _), dims = _shapes(equation), equation.params["dimension_numbers"]
    sliced = _others(len(table), dims.inserted_window_dims, dims.operand_batching_dims)
    ties = [
        [(0, axis), (2, own), (3, axis)]
        for axis, own in zip(sliced, dims.update_window_dims, strict=True)
        if table[axis] == updates[own] and axis not in dims.scatter_dims_to_operand_dims
    ]
    indexed = _others(len(updates), dims.update_window_dims)
    batched = zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True)
    return ties + [[(0, axis), (1, k), (2, indexed[k]), (3, axis)] for axis, k in batched]


def _triangular_solve(equation: Equation) -> list[Tie]:
    first, second = _last_axes(equation, 2)
    free = second if equation.params["left_side"] else first
    return [[(1, free), (2, free)], *([(i, axis) for i in range(3)] for axis in range(first))]


RULES: dict[str, Callable[[Equation], list[Tie]]] = {
    **dict.fromkeys(_ENTRYWISE.split(), _entrywise),
    **dict.fromkeys(_REDUCTIONS.split(), _reduction),
    **dict.fromkeys(_SCATTERS.split(), _scatter),
    **dict.fromkeys([*_SCANS.split(), "split"], _but_for(lambda e: [e.params["axis"]])),
    **dict.fromkeys(["concatenate", "iota", "sort"], _but_for(lambda e: [e.params["dimension"]])),
    **dict.fromkeys(
        ["slice", "dynamic_slice", "dynamic_update_slice", "tile"], _but_for(lambda _: [])
    ),
    "rev": _but_for(lambda e: e.params["dimensions"]),
    "pad": _but_for(lambda e: [k for k, x in enumerate(e.params["padding_config"]) if any(x)]),
    "fft": _but_for(lambda e: _last_axes(e, len(e.params["fft_lengths"]))),
    "cholesky": _but_for(lambda e: _last_axes(e, 2)),
    "lu": lambda e: [[(i, k) for i in range(4)] for k in range(len(e.inputs[0].shape) - 2)],
    "bitcast_convert_type": lambda e: _entrywise(e) if len({*_shapes(e)}) == 1 else [],
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": _transpose,
    "stack": _stack,
    "unstack": _stack,
    "dot_general": _dot,
    "gather": _gather,
    "triangular_solve": _triangular_solve,
}
"""By the name of the primitive."""
