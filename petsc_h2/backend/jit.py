"""Compilation by Numba, with a cache on disk that many processes may fill at once.

Numba's public ``cache=True`` cannot serve, for two reasons. MPI ranks that compile different signatures at once
overwrite each other's files, so that a later run loads the wrong code. And it watches only a kernel's own file, while
ours are written by `cpu.simd`. Its public settings choose only where the files lie, and that for the whole process. So
this file, and no other, uses Numba's private cache classes. If those move or change, kernels are compiled in
each run, and results stay the same.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba


class _FilePerKey:
    """Gives each signature and processor an index of its own.

    With one index, two ranks that compile different variants both take its first free number, and later runs load
    one's code for the other's arguments. Each state of the sources has its own too: Numba writes the index before
    the code, and another rank would meanwhile load the old code under the new index.
    """

    def __init__(self, index: type, folder: str, name: str, stamp: Any) -> None:
        self._index = index
        self._folder = folder
        self._name = name
        self._stamp = stamp
        self._current = f"{name}.{_digest(stamp)}"

    def load(self, key: Any) -> Any:
        return self._file(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's compilation
            self._file(key).save(key, data)
            for path in Path(self._folder).iterdir():
                if path.name.startswith(f"{self._name}.") and not path.name.startswith(self._current):
                    path.unlink()

    def _file(self, key: Any) -> Any:
        return self._index(self._folder, f"{self._current}{_digest(key)}", self._stamp)


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@cache
def _writers() -> list[bytes]:
    """The digests of all sources in and below this folder, which write the kernels' code and hold their constants."""
    return [hashlib.sha256(path.read_bytes()).digest() for path in sorted(Path(__file__).parent.rglob("[!.]*.py"))]


def _cache_for(function: Callable[..., Any]) -> Any:
    from numba.core.caching import FunctionCache, IndexDataCacheFile
    from numba.core.runtime import rtsys

    class QuickCache(FunctionCache):
        """Loads a kernel without importing Numba's whole compiler, which takes as long as importing Numba itself."""

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                rtsys.initialize(context)  # all that a kernel links to, unless it hashes
                return self._load_overload(signature, context)
            except (AttributeError, OSError):  # a Numba that is laid out otherwise, or a file that it can judge
                return super().load_overload(signature, context)

    store = QuickCache(function)
    stamp = store._impl.locator.get_source_stamp(), _writers(), numba.__version__
    store._cache_file = _FilePerKey(IndexDataCacheFile, store.cache_path, store._impl.filename_base, stamp)
    return store


def _refuse(*arguments: Any) -> None:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of petsc-h2 are vector code that only runs compiled; unset it, "
        "and debug a function of your own by calling its py_func"
    )


def compiled(function: Callable[..., Any]) -> Any:
    """Compile `function` as a kernel that releases the GIL, and cache it if some folder is writable.

    The function must use no sets or dictionaries, since the cache does not load what those link to.
    """
    if numba.config.DISABLE_JIT:
        return _refuse
    kernel = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, ImportError, AttributeError):  # no such folder, or a Numba that is laid out otherwise
        kernel._cache = _cache_for(function)
    return kernel
