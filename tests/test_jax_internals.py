"""What we assume of JAX's internals, where a new release could break it without an error."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from fwprob._numerics.jax_internals import COMPILER_OPTIONS, compiler_options
from fwprob._numerics.kernels import run
from fwprob._numerics.lifting import lift
from fwprob._numerics.programs import constants, depends_on_input
from fwprob._numerics.switch import is_traced

INTERNALS = re.compile(
    r"jax\.(core|extend|interpreters|_src)|from jax import|equinox\.internal"
    r"|make_jaxpr|\.(jaxpr|eqns|aval|invars|outvars)\b|\"xla_"
)


def test_one_module_uses_the_internals():
    sources = Path(fw.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if INTERNALS.search(p.read_text())] == ["jax_internals.py"]


def test_xla_takes_our_options_and_an_unknown_one_costs_only_itself(monkeypatch):
    wanted = dict(COMPILER_OPTIONS[platform := jax.default_backend()])
    monkeypatch.setitem(COMPILER_OPTIONS[platform], "xla_no_such_option", True)
    options = compiler_options(platform)
    assert wanted.items() <= options.items()
    assert jax.jit(lambda x: 2 * x, compiler_options=options)(3) == 6


WRAPPERS = {
    "none": lambda f: f,
    "jit": jax.jit,
    "checkpoint": lambda f: jax.checkpoint(jax.jit(f)),
    "cond": lambda f: lambda x: jax.lax.cond(x > 0, jax.jit(f), jnp.sin, x),
    "loop": lambda f: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: jax.jit(f)(x), x),
    "root": lambda f: (
        lambda x: jax.lax.custom_root(
            lambda y: y - jax.jit(f)(x), x, lambda g, y: y - g(y), lambda g, y: y / g(1.0)
        )
    ),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_changed_array_is_noticed_wherever_jax_keeps_it(wrapper, array):
    def lifted(middle):
        data = array(np.insert(np.zeros(2000), 1000, middle))
        return lift(WRAPPERS[wrapper](lambda x: jnp.sum(x * data)), np.float64(1))

    once, twice = (run(lifted(middle), np.float64(3)) for middle in (1.0, 2.0))
    assert once == pytest.approx(3) and twice == pytest.approx(12 if wrapper == "loop" else 6)
    assert jax.tree.structure(lifted(1.0)) == jax.tree.structure(lifted(1.0))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_closed_over_tracer_is_a_constant_and_not_an_input(wrapper):
    @jax.jit
    def check(scale):
        function = WRAPPERS[wrapper](lambda x: scale * x)
        traced = lift(lambda unused, x: function(x), 1.0, 1.0).program
        assert is_traced(constants(traced)) and len(traced.inputs) == 2
        assert not depends_on_input(traced, 0) and depends_on_input(traced, 1)

    check(2.0)
