"""The settings under which the library computes, whatever the user's own. None outlasts a call."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import jax
import numpy as np
import threadpoolctl

from .device import on_accelerator
from .precision import is_double

_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)
_holding_blas = threading.Lock()


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's. A call that overlapped would restore it wrongly, so only
    one at a time sets it. Beside an accelerator, the host has little work for threads."""
    with contextlib.ExitStack() as held:
        if _holding_blas.acquire(blocking=False):
            held.callback(_holding_blas.release)
            held.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@contextlib.contextmanager
def tracing_settings() -> Iterator[None]:
    """Products keep all their digits, which a GPU's default does not, and arrays broadcast."""
    # A CPU keeps them in float64 anyway, and asking for that takes it to a slower routine.
    is_exact = is_double() and not on_accelerator()
    with (
        jax.default_matmul_precision(None if is_exact else "highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextlib.contextmanager
def solver_settings() -> Iterator[None]:
    """NaN passes silently, since a trial may well give it. BLAS spins no threads against XLA's."""
    with (
        tracing_settings(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
        _one_blas_thread(),
    ):
        yield
