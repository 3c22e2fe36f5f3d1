"""All that fwprob assumes of JAX and XLA beyond their stable interfaces.

When a new release of JAX breaks something, this is the file to mend. Other modules read a traced
function only as a `Trace` or a `Program`, which looks the same under every version.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import logging
import os
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import equinox.internal
import jax
import jax.core
import numpy as np
from jax._src import config
from jax._src.core import trace_ctx
from jax.extend.core import JaxprEqn, Literal, Var
from jax.interpreters import mlir, partial_eval
from jaxtyping import Array, PyTree

Tracer = jax.core.Tracer
_Jaxpr: TypeAlias = Any
"""With or without its constants. Its class and attributes differ between releases of JAX."""
_Aval: TypeAlias = Any
"""JAX's description of a value, whose subclass decides whether it has a shape and a dtype."""
_JAX_FOLDER = str(Path(jax.__file__).parent) + os.sep

outside_transformations = jax.core.eval_context
"""For work on concrete values under `jax.grad`, which can then share code compiled without."""

in_any_instance = equinox.internal.unvmap_any
"""Whether a condition holds anywhere in a `jax.vmap`. The result is the same for all instances."""

with outside_transformations():
    _EAGER = trace_ctx.trace


def is_eager() -> bool:
    """Whether no transformation is running."""
    return trace_ctx.trace is _EAGER


@contextlib.contextmanager
def callbacks_unlogged() -> Iterator[None]:
    """JAX logs a traceback for each callback that fails, besides raising its error."""
    logger = logging.getLogger("jax._src.callback")
    logger.addFilter(silent := lambda _: False)
    try:
        yield
    finally:
        logger.removeFilter(silent)


@functools.cache
def keep_digits_in_callbacks() -> None:
    """Let `jax.pure_callback` work where float64 is enabled for the calling thread alone.

    XLA calls back from a thread of its own, on which JAX would cut 64 bits to 32 and then fail. So
    in that case alone, such numbers cross as pairs of words.
    """
    with outside_transformations():
        traced = jax.make_jaxpr(lambda: jax.pure_callback(int, np.int32(0)))()
    primitive = traced.eqns[0].primitive
    usual = mlir._lowerings[primitive]

    def rule(context: mlir.LoweringRuleContext, *operands: object, **params: Any) -> object:
        is_cut = any(map(_is_wide, (*context.avals_in, *context.avals_out)))
        if not is_cut or jax.enable_x64.get_global():  # pyright: ignore[reportFunctionMemberAccess]
            return usual.rule(context, *operands, **params)
        in_words = functools.partial(_callback_in_words, params["callback"], context.avals_out)
        with jax.enable_x64(True):
            return mlir.lower_fun(in_words, multiple_results=True)(context, *operands)

    mlir._lowerings[primitive] = dataclasses.replace(usual, rule=rule)


def _is_wide(like: _Aval) -> bool:
    return like.dtype in (np.float64, np.int64, np.uint64)


def _callback_in_words(
    callback: Callable[..., Any], results: Sequence[_Aval], *args: Array
) -> list[Any]:
    inputs, bitcast = [jax.typeof(x) for x in args], jax.lax.bitcast_convert_type

    def on_words(*words: Array) -> list[np.ndarray]:
        with jax.enable_x64(True):
            given = (
                np.ascontiguousarray(x).view(like.dtype)[..., 0] if _is_wide(like) else x
                for x, like in zip(words, inputs, strict=True)
            )
            found = callback(*map(jax.device_put, given))
        return [
            np.array(x, like.dtype, order="C")[..., None].view(np.uint32) if _is_wide(like) else x
            for x, like in zip(found, results, strict=True)
        ]

    layout = [jax.ShapeDtypeStruct((*x.shape, 2), np.uint32) if _is_wide(x) else x for x in results]
    words = (bitcast(x, np.uint32) if _is_wide(x) else x for x in args)
    found = zip(jax.pure_callback(on_words, layout, *words), results, strict=True)
    return [bitcast(x, like.dtype) if _is_wide(like) else x for x, like in found]


COMPILER_OPTIONS: dict[str, dict[str, Any]] = {
    # These make small kernels faster, both to compile and to run.
    "cpu": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_backend_optimization_level": 1,
        "xla_llvm_disable_expensive_passes": True,
    },
    # Otherwise sums may be added in any order, and products by whichever routine wins a race.
    "gpu": {"xla_gpu_deterministic_ops": True},
}
"""What kernels ask of XLA, by platform."""
_DEFAULT_SECONDS_TO_KEEP = 1.0
"""JAX's persistent cache keeps only code that took this long to compile. Most kernels take less."""


def compiler_options(platform: str) -> dict[str, Any]:
    """Those of our options that this XLA knows. One that it has dropped does not cost the rest."""
    wanted = COMPILER_OPTIONS.get(platform, {})
    return {name: value for name, value in wanted.items() if _is_accepted(name, value)}


def kept_however_quick() -> contextlib.AbstractContextManager[Any]:
    """For the persistent cache, if there is one and its threshold has been left alone."""
    seconds = config.persistent_cache_min_compile_time_secs
    return seconds(0.0) if seconds.value == _DEFAULT_SECONDS_TO_KEEP else contextlib.nullcontext()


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

    def __init__(self, jaxpr: _Jaxpr, constants: Sequence[Any]):
        self._jaxpr = jaxpr = _bare(jaxpr)
        variables: dict[Var, Variable] = {}
        self.constants: dict[Variable, Any] = {}

        def read(atom: Var | Literal) -> Variable:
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
            Equation(e, [*map(read, e.invars)], [*map(read, e.outvars)]) for e in jaxpr.eqns
        ]


_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}
"""The primitives that only run the program which they hold."""


class Equation:
    """One application of a primitive."""

    def __init__(self, source: JaxprEqn, inputs: list[Variable], outputs: list[Variable]):
        self._source, self._primitive = source, source.primitive
        self.name, self.params = source.primitive.name, source.params
        self.inputs, self.outputs = inputs, outputs

    def reading(self, inputs: list[Variable]) -> "Equation":
        return Equation(self._source, inputs, self.outputs)

    def apply(self, *operands: object, **changes: object) -> list[Any]:
        """With any `changes` to its parameters."""
        params = self._primitive.get_bind_params(self.params | changes)
        with self._source.ctx.manager:
            result = self._primitive.bind(*operands, **params)
        return list(result) if self._primitive.multiple_results else [result]

    def describe_params(self, left_out: Container[str]) -> Hashable:
        """A value that is equal for equal parameters, apart from the programs and those named."""
        kept = ((name, x) for name, x in self.params.items() if name not in _RULES)
        return described([x for name, x in kept if name not in left_out and not _programs_in(x)])

    @functools.cached_property
    def programs(self) -> list[Program]:
        """The bodies, branches and conditions that it holds."""
        held = (x for param in self.params.values() for x in _programs_in(param))
        return [Program(x, getattr(x, "consts", ())) for x in held]

    @property
    def callee(self) -> Program | None:
        """The program that it runs once on its inputs, if that is all that it does."""
        return self.programs[0] if self.name in _CALLS else None

    @property
    def lacks_rule(self) -> bool:
        """Whether it stands for forward mode through a `custom_vjp`, and fails when compiled."""
        return self.name == "custom_lin"

    @property
    def may_lack_a_mode(self) -> bool:
        """Whether its real results may be out of reach of forward mode, or of reverse mode."""
        names = "while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"
        return self.name in names and self._gives_reals

    @property
    def is_loop(self) -> bool:
        """Over real numbers. A search for an index is not one."""
        return self.name in ("while", "scan") and self._gives_reals

    @property
    def _gives_reals(self) -> bool:
        return any(getattr(v.dtype, "kind", None) in ("f", "c") for v in self.outputs)

    @property
    def library_function(self) -> str | None:
        """The callee's name, if it is one of JAX's own functions, or a transformation of one."""
        source: Any = self.callee and self.callee._jaxpr.debug_info
        return source.func_name if _is_jaxs_own(source) else None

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


def _programs_in(param: object) -> list[_Jaxpr]:
    return [x for x in (param if isinstance(param, tuple) else (param,)) if hasattr(x, "eqns")]


def _is_jaxs_own(source: object) -> bool:
    file = getattr(source, "func_filename", None) or ""
    # That file holds the wrapper which `defjvps` puts around a user's rules.
    return file.startswith(_JAX_FOLDER) and not file.endswith("custom_derivatives.py")


class Trace:
    """A traced function, apart from the constants that it closes over, which may be tracers."""

    def __init__(self, jaxpr: _Jaxpr, args: PyTree, result: PyTree):
        # After JAX 0.10 a jaxpr holds its constants, and would keep a user's data alive.
        self._jaxpr: _Jaxpr = getattr(partial_eval, "convert_constvars_jaxpr", _bare)(jaxpr)
        self._structures = jax.tree.structure(args), jax.tree.structure(result)
        self.result = result

    @property
    def is_transparent(self) -> bool:
        """Whether its `program` shows all that it does: it has no effect, and hides no rule."""
        return not (self._jaxpr.effects or self._jaxpr.is_high)

    def _run(self, *inputs: Array) -> list[Array]:
        held = len(self._jaxpr.constvars)
        return jax.core.eval_jaxpr(self._jaxpr, inputs[:held], *inputs[held:])

    def evaluate(self, constants: Sequence[Any], args: PyTree) -> PyTree:
        outputs = self._run(*constants, *jax.tree.leaves(args))
        return self._structures[1].unflatten(map(jax.numpy.asarray, outputs))

    @functools.cached_property
    def _expanded(self) -> tuple[_Jaxpr, list[Any]]:
        """High-level primitives hide their bodies. Expanding them may bring more constants."""
        if not self._jaxpr.is_high:
            return self._jaxpr, []
        inputs = [*self._jaxpr.constvars, *self._jaxpr.invars]
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in inputs]
        plain = jax.jit(lambda *xs: self._run(*xs)).trace(*shapes).lojax.jaxpr
        return _bare(plain), list(plain.consts)

    def program(self, constants: Sequence[Any]) -> Program:
        return Program(self._expanded[0], [*self._expanded[1], *constants])

    def describe(self) -> tuple[Hashable, list[object]]:
        """A value that is equal for equal programs, and a token for each of a user's derivative
        rules in them. A token recurs only where JAX too would not trace its rule again.

        It covers the shapes of the constants, and the values of any arrays that lie deeper.
        """
        (jaxpr, deeper), rules = self._expanded, list[object]([self] * self._jaxpr.is_high)
        return (self._structures, _described_jaxpr(jaxpr, rules), described(deeper)), rules


def trace(function: Callable[..., Any], *args: PyTree) -> tuple[Trace, list[Any]]:
    """The function on arguments like these, and its constants."""
    # In a fresh lambda, since JAX would not trace the same function twice.
    traced, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    return Trace(_bare(traced), args, result), list(traced.consts)


_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
"""The parameters that hold a custom derivative, which are functions and cannot be compared."""


def described(x: Any, rules: list[object] | None = None) -> Hashable:
    """Anything that is not understood compares by identity, which can only cost a compilation."""
    rules = [] if rules is None else rules
    if isinstance(x, tuple | list):
        return tuple([described(item, rules) for item in x])
    if hasattr(x, "eqns"):
        return _described_jaxpr(_bare(x), rules), described(getattr(x, "consts", ()))
    if isinstance(x, Tracer):
        return object()
    if isinstance(x, np.ndarray | np.generic | jax.Array) or hasattr(type(x), "__array__"):
        is_key = jax.numpy.issubdtype(x.dtype, jax.dtypes.prng_key)
        values = np.asarray(jax.random.key_data(x) if is_key else x)  # pyright: ignore
        return x.dtype, values.shape, hashlib.blake2b(values.tobytes(), digest_size=16).digest()
    if isinstance(x, float):
        return x.hex()
    try:
        hash(x)
    except TypeError:
        return object()
    return x


def _described_jaxpr(jaxpr: _Jaxpr, rules: list[object]) -> Hashable:
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(atom: Var | Literal) -> Hashable:
        is_literal = isinstance(atom, Literal)
        return (atom.aval, described(atom.val, rules)) if is_literal else numbers[atom]

    parts: list[Hashable] = [variable.aval for variable in numbers]
    for equation in jaxpr.eqns:
        params = equation.params
        for rule, memo in (("jvp_jaxpr_fun",) * 2, ("bwd", "fwd_jaxpr_thunk")):
            if rule in params and not _is_jaxs_own(getattr(params[rule], "debug_info", None)):
                rules.append(params[memo].f)
        kept = [(name, described(x, rules)) for name, x in params.items() if name not in _RULES]
        # The context holds the settings that change an equation's meaning but not its text.
        parts.append((equation.primitive, equation.ctx, *map(read, equation.invars), *kept))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return (*parts, *map(read, jaxpr.outvars))


def trace_needed(function: Callable[..., Any], inputs: Sequence[Variable]) -> Program:
    """Only what the function's outputs need."""
    shapes = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in inputs]
    traced, constants = trace(function, *shapes)
    jaxpr, deeper = traced._expanded
    needed, _ = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return Program(needed, [*deeper, *constants])


def _bare(jaxpr: _Jaxpr) -> _Jaxpr:
    """In JAX 0.10, a jaxpr with constants is a wrapper around one without."""
    return getattr(jaxpr, "jaxpr", jaxpr)
