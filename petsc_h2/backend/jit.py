"""Compilation by Numba, with a cache on disk that many processes may fill at once."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys


class _FilePerKey:
    """Gives each signature and processor an index of its own.

    With one index, two ranks that compile different variants both take its first free number, and later runs load
    one's code for the other's arguments.
    """

    def __init__(self, folder: str, name: str, stamp: Any) -> None:
        self._folder, self._name, self._stamp = folder, name, stamp

    def load(self, key: Any) -> Any:
        return self._file(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next run's compilation
            self._file(key).save(key, data)

    def _file(self, key: Any) -> Any:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self._folder, f"{self._name}.{digest}", self._stamp)


class _QuickCache(FunctionCache):
    """Numba imports its whole compiler before it loads a kernel, which takes as long as importing Numba."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)  # all that a kernel links to, unless it hashes
            return self._load_overload(signature, context)
        except (AttributeError, OSError):  # a Numba that is laid out otherwise, or a file that it knows how to judge
            return super().load_overload(signature, context)


def compiled(function: Callable[..., Any]) -> Any:
    """A kernel that releases the GIL, and uses no sets or dictionaries. It is cached if some folder is writable."""
    kernel = njit(nogil=True)(function)
    with suppress(RuntimeError, AttributeError):  # no such folder, or a Numba whose cache is laid out otherwise
        cache = _QuickCache(function)
        name, stamp = cache._impl.filename_base, cache._impl.locator.get_source_stamp()
        cache._cache_file = _FilePerKey(cache.cache_path, name, stamp)
        kernel._cache = cache
    return kernel
