import jax
import matplotlib
import pytest
from hypothesis import settings

from fwprob._jax_internals import CPU_OPTIONS

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def compile_quickly():
    """The quick tests spend their time compiling, not running."""
    CPU_OPTIONS.update(xla_backend_optimization_level=0, xla_cpu_parallel_codegen_split_count=1)


def pytest_configure(config):
    if "not slow" in config.option.markexpr:
        compile_quickly()


def pytest_collection_modifyitems(items):
    # The longest files first, so that no worker is left to finish one alone.
    longest = "test_notebooks", "test_docs", "test_stochastic", "test_optima", "test_scale"
    items.sort(key=lambda item: item.path.stem not in longest)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def free_compiled_code():
    # Every compiled kernel is a memory mapping, and a process may hold only so many.
    yield
    jax.clear_caches()
