"""All that fwprob assumes of JAX and XLA beyond their stable interfaces.

When a new release of JAX breaks something, this is the file to mend. Other modules read a traced
function only as a `Program`, which looks the same under every version.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import Literal, get_opaque_trace_state
from jax.interpreters import mlir, partial_eval

Tracer = jax.core.Tracer

outside_transformations = jax.core.eval_context
"""For work on concrete values under `jax.grad`, which can then share code compiled without."""

with outside_transformations():
    _EAGER = get_opaque_trace_state()


def is_outermost() -> bool:
    """Whether no transformation is running. Only then may `jax.jit` be given compiler options."""
    return get_opaque_trace_state() == _EAGER


# A solver's step is hundreds of small kernels, which these options make faster on a CPU.
CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,
}


def compiler_options(heavy: bool) -> dict[str, Any] | None:
    """Those of our options that this XLA knows. One that it has dropped does not cost the rest."""
    if jax.default_backend() != "cpu":
        return None
    # Older releases have two code generators. The newer takes three times as long to compile, but
    # large kernels run a third faster.
    options = CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": heavy}
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    shape: tuple[int, ...]
    dtype: Any
    literal: np.ndarray | None = None
    """Its value, if that is a number written into the program."""


class Program:
    """A traced function: equations that lead from `inputs` and `constants` to `outputs`."""

    def __init__(self, jaxpr: Any, constants: Sequence[Any]):
        self._jaxpr = jaxpr = _bare(jaxpr)
        variables: dict[Any, Variable] = {}
        self.constants: dict[Variable, Any] = {}

        def read(atom: Any) -> Variable:
            variable = Variable(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None))
            if not isinstance(atom, Literal):
                return variables.setdefault(atom, variable)
            if variable.shape == () and isinstance(variable.dtype, np.dtype):
                return Variable((), variable.dtype, np.asarray(atom.val, variable.dtype))
            self.constants[variable] = atom.val  # The program's text leaves arrays out.
            return variable

        given = [*map(read, jaxpr.constvars), *map(read, jaxpr.invars)]
        self.constants.update(zip(given, constants, strict=False))
        self.inputs, self.outputs = given[len(constants) :], [*map(read, jaxpr.outvars)]
        self.equations = [
            Equation(e.primitive, e.params, [*map(read, e.invars)], [*map(read, e.outvars)])
            for e in jaxpr.eqns
        ]

    def __str__(self) -> str:
        return str(self._jaxpr)


_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}


class Equation:
    """One application of a primitive."""

    def __init__(
        self, primitive: Any, params: Any, inputs: list[Variable], outputs: list[Variable]
    ):
        self._primitive, self.name, self.params = primitive, primitive.name, params
        self.inputs, self.outputs = inputs, outputs

    def apply(self, *operands: Any) -> list[Any]:
        result = self._primitive.bind(*operands, **self.params)
        return list(result) if self._primitive.multiple_results else [result]

    @functools.cached_property
    def programs(self) -> list[Program]:
        """The bodies, branches and conditions that it holds."""
        held = (x for p in self.params.values() for x in (p if isinstance(p, tuple) else (p,)))
        return [Program(x, getattr(x, "consts", ())) for x in held if hasattr(x, "eqns")]

    @property
    def callee(self) -> Program | None:
        """The program that it runs once on its inputs, if that is all that it does."""
        return self.programs[0] if self.name in _CALLS else None

    @property
    def library_function(self) -> str | None:
        """The callee's name, if it is one of JAX's own functions, or a transformation of one."""
        source: Any = self.callee and self.callee._jaxpr.debug_info
        file = getattr(source, "func_filename", None)
        is_own = file is not None and Path(file).is_relative_to(Path(jax.__file__).parent)
        return source.func_name if is_own else None

    @property
    def repeats(self) -> int | None:
        """For a loop that only carries values, how often it runs its program.

        The carried values are the last of its inputs, and all of its outputs.
        """
        if self.name != "scan":
            return None
        # Whatever is scanned over, or stacked, has one more axis outside the body than inside.
        (body,) = self.programs
        pairs = zip(self.inputs + self.outputs, body.inputs + body.outputs, strict=True)
        return self.params["length"] if all(a.shape == b.shape for a, b in pairs) else None

    @functools.cached_property
    def decomposition(self) -> Program | None:
        """The primitive in terms of others, if that is how JAX compiles it."""
        # JAX keeps that function only in the closure of a `lower_fun` rule. Should it move, the
        # primitive merely counts as one that cannot be decomposed.
        try:
            rule = mlir._lowerings[self._primitive].rule
            if not rule.__qualname__.startswith("lower_fun."):
                return None
            function = inspect.getclosurevars(rule).nonlocals["fun"]
        except (AttributeError, KeyError):
            return None
        return trace_needed(functools.partial(function, **self.params), self.inputs)


def trace(function: Callable[..., Any], *args: Any) -> Program:
    """All that the function computes. It may close over tracers."""
    return Program(*_plain_jaxpr(function, *args))


def trace_needed(function: Callable[..., Any], inputs: Sequence[Variable]) -> Program:
    """Only what the function's outputs need."""
    shapes = (jax.ShapeDtypeStruct(v.shape, v.dtype) for v in inputs)
    jaxpr, constants = _plain_jaxpr(function, *shapes)
    needed, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return Program(needed, constants)


def _plain_jaxpr(function: Callable[..., Any], *args: Any) -> tuple[Any, list[Any]]:
    """A jaxpr and its constants. High-level primitives are expanded, as they hide their bodies."""
    traced = jax.make_jaxpr(function)(*args)
    jaxpr, constants = _bare(traced), traced.consts
    if not jaxpr.is_high:
        return jaxpr, constants
    evaluate = jax.jit(functools.partial(jax.core.eval_jaxpr, jaxpr))
    plain = evaluate.trace(constants, *jax.tree.leaves(args)).lojax.jaxpr
    return _bare(plain), [*plain.consts, *constants]


def _bare(jaxpr: Any) -> Any:
    """In JAX 0.10, a jaxpr with constants is a wrapper around one without."""
    return getattr(jaxpr, "jaxpr", jaxpr)
