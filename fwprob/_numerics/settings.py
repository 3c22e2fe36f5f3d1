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


@functools.cache
def _spinning_pools() -> threadpoolctl.ThreadpoolController:
    """Those of a BLAS with threads of its own. Their number is one setting for the process."""
    return threadpoolctl.ThreadpoolController().select(threading_layer="pthreads")


class _OneBlasThread:
    """Calls on several threads overlap. The first in sets the limit, and the last out lifts it."""

    def __init__(self) -> None:
        self._lock, self._calls, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._calls == 0:
                self._limit.enter_context(_spinning_pools().limit(limits=1))
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0:
                self._limit.close()


_one_blas_thread = _OneBlasThread()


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
        _one_blas_thread,
    ):
        yield
