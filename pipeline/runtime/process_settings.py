"""Settings of a process that computes, whether it is a coordinator or someone else's dask worker."""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from scrflow.deploy.workers import threads

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3

_lock = threading.Lock()
_users = 0
_limiter: Any = None


@functools.cache
def _prepare() -> Any:
    # A model allocates its arrays anew for every tile. By default glibc, and more so under dask's nanny,
    # hands them back to the system in between, and the page faults then cost more than the arithmetic.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**26)
    return ThreadpoolController()


def note_new_libraries() -> None:
    """Call it once a model has run, since it may have loaded a BLAS or an OpenMP of its own."""
    _prepare.cache_clear()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Holds BLAS to one thread, as its rounding depends on the count. Threads may enter it together.

    In scrflow's own workers, of which there is one for each core, it holds OpenMP to one too.
    """
    global _users, _limiter
    with _lock:
        if _users == 0:
            _limiter = _prepare().limit(limits=1, user_api=None if threads.is_own_worker else "blas")
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limiter.restore_original_limits()
