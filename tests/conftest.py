import os

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

# By default the first worker would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    # The longest files first, so that no worker is left to finish one alone.
    longest = (
        "test_notebooks",
        "test_trust",
        "test_docs",
        "test_stochastic",
        "test_optima",
        "test_scale",
    )
    items.sort(key=lambda item: item.path.stem not in longest)


@pytest.fixture(autouse=True)
def close_figures():
    """A plot draws on the current axes, so a figure left open would reach the next test."""
    yield
    plt.close("all")


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
