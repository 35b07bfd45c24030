"""Compiling and launching the kernels of the ``.cu`` files beside this one."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import numpy as np

WARP = 32
THREADS = 128  # in a thread block, unless a kernel needs more
OPTIONS = ("--std=c++17",)
_PLAIN_SHARED_BYTES = 48 << 10  # a kernel must ask for more than this


def source(file: str, entry: str = "double") -> str:
    """The whole text to compile, for blocks that are stored in the C type `entry`."""
    common, own = (files(__package__).joinpath(f"{name}.cu").read_text("utf-8") for name in ("common", file))
    # CuPy writes it to a file in the locale's encoding. Only comments hold anything but ASCII.
    return f"#define ENTRY {entry}\n{common}\n{own}".encode("ascii", "replace").decode()


def blocks_for(count: int) -> int:
    """The thread blocks that give that many threads."""
    return -(-count // THREADS)


class Kernels:
    """CuPy compiles a file at the first use of one of its kernels, and keeps the result on disk."""

    def __init__(self, cupy: Any) -> None:
        self.xp = cupy
        self._kernels: dict[tuple[str, str], Any] = {}
        attributes = cupy.cuda.Device().attributes
        self.processors: int = attributes["MultiProcessorCount"]
        self.shared_numbers: int = attributes["MaxSharedMemoryPerBlockOptin"] // 8  # the most for one thread block

    def launch(
        self, name: str, blocks: int, *arguments: Any, threads: int = THREADS, shared: int = 0, entry: str = "double"
    ) -> None:
        """Start the kernel ``"file.function"`` on the current stream, with `shared` numbers of shared memory.

        Arguments are device arrays, None for a null pointer, and integers.
        """
        if not blocks:
            return
        if (name, entry) not in self._kernels:
            file, function = name.split(".")
            self._kernels[name, entry] = self.xp.RawKernel(source(file, entry), function, OPTIONS)
        kernel = self._kernels[name, entry]
        if 8 * shared > _PLAIN_SHARED_BYTES:
            kernel.max_dynamic_shared_size_bytes = 8 * self.shared_numbers
        values = tuple(each if isinstance(each, self.xp.ndarray) else np.int64(each or 0) for each in arguments)
        kernel((int(blocks),), (threads,), values, shared_mem=8 * shared)
