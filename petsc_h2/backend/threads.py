"""How many threads the dense kernels use."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

_USER_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread, unless the environment names a count.

    The blocks are too small to gain from more, and under MPI the threads would fight the other ranks for cores.
    """
    if any(name in os.environ for name in _USER_SETTINGS):
        return nullcontext()
    return _controller().limit(limits=1)
