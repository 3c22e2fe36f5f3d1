"""Enclosures of random programs, drawn from every primitive that has a rule."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fwprob._numerics.jax_internals import Variable, trace_needed
from fwprob._proof import definitions, enclosing, rules

from .problems import taylor_model

MATRIX = np.array([[0.5, -2, 0], [1, 0.25, -1], [3, 0, 1e-3]])
ORDER = np.array([2, 0, 0])
FUNCTIONS = (
    "neg abs sign floor ceil round square exp expm1 log log1p lgamma digamma sqrt rsqrt sin cos"
    " tanh logistic atan erf erfc exp2"
)

# Each takes and gives arrays of three entries. These keep whatever type they are given.
MOVES = [
    lambda a, b: a[ORDER],
    lambda a, b: jnp.concatenate([a[::-1], b])[1:4],
    lambda a, b: jnp.stack([a, b]).T.reshape(2, 3)[1],
    lambda a, b: jnp.pad(jnp.split(a, [2])[0], (1, 0)),
    lambda a, b: jnp.unstack(jnp.tile(a, (2, 1)))[1],
    lambda a, b: a.at[:2].set(b[1:]),
]
TESTS = [
    *(lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne),
    lambda a, b: jnp.isnan(a),
    lambda a, b: jnp.isfinite(a),
]
LOGIC = [
    *(*MOVES, jnp.logical_and, jnp.logical_or),
    lambda p, q: ~p,
    lambda p, q: jnp.stack([p, q]).any(axis=0),
    lambda p, q: jnp.stack([p, q]).all(axis=0),
]


def whitened(a, b):
    factor = lax.linalg.cholesky(jnp.outer(a, a) + jnp.diag(b + 2), symmetrize_input=False)
    return jax.scipy.linalg.solve_triangular(factor, b, lower=True)


ARITHMETIC = [
    *(lambda a, b, name=name: getattr(lax, name)(a) for name in FUNCTIONS.split()),
    *(lambda a, b, p=p: a**p for p in (3, -1, -2, 0.3, 2.0)),
    *(*MOVES, lax.add, lax.sub, lax.mul, lax.div, lax.pow, lax.max, lax.min, whitened),
    lambda a, b: jax.scipy.special.log_ndtr(a, 8),  # Before JAX 0.12, three terms lose 5 digits.
    lambda a, b: jax.jvp(lax.mul, (a, b), (b, a))[1],
    lambda a, b: lax.clamp(-1.0, a, b),
    lambda a, b: a * np.array([1e12, 1, 0]) + 0.5,
    lambda a, b: MATRIX @ a,
    lambda a, b: jnp.outer(a, b) @ a,
    lambda a, b: a.sum() - b,
    lambda a, b: a.max() - b.min() * MATRIX[0],
]


def random_program(seed):
    """All its values are results, so that no later step can hide a fault in an earlier one."""

    def program(point):
        rng, values = (
            np.random.default_rng(seed),
            [point[ORDER % 2] * MATRIX[1], point @ MATRIX[:2]],
        )

        def applied(operations, pool):
            a, b = rng.integers(len(pool), size=2)
            return operations[rng.integers(len(operations))](pool[a], pool[b])

        for _ in range(8):
            values.append(applied(ARITHMETIC, values))
        truths = [applied(TESTS, values) for _ in range(3)]
        for _ in range(3):
            truths.append(applied(LOGIC, truths))
        values += [applied([lambda a, b, p=p: jnp.where(p, a, b)], values) for p in truths[-2:]]
        return jnp.concatenate([*values, applied(ARITHMETIC, values[-2:]), *truths], dtype=float)

    def on_rows(points):  # Outside `vmap`, which would turn these two into others.
        first = lax.dynamic_slice_in_dim(points, 0, 1, axis=1)
        return jax.vmap(program)(lax.dynamic_update_slice(points, -first, (0, 0)))

    return on_rows


SEEDS = range(120)


def require_enclosed(seed):
    function, rng = random_program(seed), np.random.default_rng(seed)
    center, radius = 2 * rng.normal(size=(64, 2)), 10 ** rng.uniform(-9, 0.5, (64, 1))
    center[:16] = center[:16].round()  # Where kinks, jumps and poles lie.
    lower, upper = center - radius, center + radius
    t = rng.uniform(-1.2, 1.2, (20, 64, 2)).clip(-1, 1) * (np.arange(20) > 0)[:, None, None]
    points = np.clip(center + t * radius, lower, upper)
    with jax.disable_jit():  # One primitive at a time, so that all the programs share their code.
        values = np.asarray(function(points.reshape(-1, 2))).reshape(20, 64, -1)
    box = enclosing(function, (64, 2))(lower, upper)
    assert (box.may_be_nan | ~np.isnan(values)).all()
    assert not ((values < box.low) | (values > box.high)).any()
    with np.errstate(all="ignore"):
        model = taylor_model(box, t)
        assert not (abs(values - model) > box.error).any()
        assert np.mean((box.high - box.low < 1e-3)[radius[:, 0] < 1e-7]) > 0.2


@pytest.mark.parametrize("seeds", [SEEDS, pytest.param(range(120, 3000), marks=pytest.mark.slow)])
def test_no_value_leaves_its_enclosure(seeds):
    for seed in seeds:
        require_enclosed(seed)


def test_the_programs_use_every_rule():
    def names(program):
        for equation in program.equations:
            yield equation.name
            for inner in equation.programs:
                yield from names(inner)

    used = set()
    for seed in SEEDS:
        used.update(names(trace_needed(random_program(seed), [Variable((4, 2), np.float64)])))
    assert {*rules._ON_ENCLOSURES, *rules._REARRANGING, *definitions._LINEAR_ALGEBRA} <= used
