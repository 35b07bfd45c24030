"""Finding the backend of a name or of an array. CuPy is imported only when a GPU is asked for."""

from __future__ import annotations

import sys
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from petsc_h2.backend.base import Array, Backend
from petsc_h2.backend.compiled import CPU


def backend_named(name: str) -> Backend:
    if name == "cpu":
        return CPU
    if name != "gpu":
        raise ValueError(f'device is {name!r}; pass "cpu" or "gpu"')
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        raise RuntimeError(
            f'device is "gpu", but CuPy cannot be imported ({error}); run pip install ".[gpu]", or pass device="cpu"'
        ) from error
    try:
        reason = None if cupy.cuda.runtime.getDeviceCount() else "it counts none"
    except (RuntimeError, ImportError) as error:  # no driver, or no CUDA library
        reason = str(error)
    if reason:
        raise RuntimeError(
            f'device is "gpu", but CuPy finds no CUDA device ({reason}); '
            'check the driver and CUDA_VISIBLE_DEVICES, or pass device="cpu"'
        )
    return _backend_on(cupy)


def backend_of(array: Array) -> Backend:
    """Where an array lives. Numbers and lists live on the host."""
    cupy = sys.modules.get("cupy")
    return _backend_on(cupy) if cupy and isinstance(array, cupy.ndarray) else CPU


def to_host(array: Array) -> np.ndarray:
    """The array itself, or a copy of it from its device."""
    return CPU.asarray(array)


@cache
def _backend_on(cupy: Any) -> Backend:
    from petsc_h2.backend.batched import BatchedBackend

    return BatchedBackend(cupy)
