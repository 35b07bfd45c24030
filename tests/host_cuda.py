"""CuPy's RawKernel, streams and graphs for the stand-in. Kernels are compiled for the host, with host_cuda.h."""

import ctypes
import hashlib
import itertools
import os
import re
import shutil
import subprocess
import sys
import threading
from functools import cache
from pathlib import Path

import numpy as np

HEADER = Path(__file__).with_name("host_cuda.h")
COMPILER = shutil.which("c++", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
SHARED_BYTES = 99 << 10  # as on most consumer cards
_MOST_ARGUMENTS = 14
_launches = itertools.count()
_current = threading.local()


@cache
def _library(code, options):
    text = f"{HEADER.read_text()}\n{code}".encode()
    path = HEADER.parent / "__pycache__" / f"kernels.{hashlib.sha256(text).hexdigest()[:16]}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")  # other ranks may be at it too
        flags = ["-O2", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-fno-strict-aliasing", "-x", "c++", "-"]
        subprocess.run([COMPILER, *(each[1:] for each in options), *flags, "-o", draft], input=text, check=True)
        draft.replace(path)
    library = ctypes.PyDLL(path)  # it keeps the GIL, as its threads are global
    library.run_grid.restype = ctypes.c_char_p
    return library


class RawKernel:
    """`strict_arrays` unwraps its arguments, and counts its launches."""

    def __init__(self, code, name, options):
        self.name, self.max_dynamic_shared_size_bytes = name, 48 << 10
        self._library = _library(code, options)
        self._is_pointer = ["*" in each for each in re.search(rf"\b{name}\(([^)]*)\) {{", code)[1].split(",")]

    def __call__(self, grid, block, arguments, shared_mem=0):
        assert 0 < grid[0] < 2**31
        assert 0 < block[0] <= 1024
        assert shared_mem <= self.max_dynamic_shared_size_bytes <= SHARED_BYTES
        for each, is_pointer in zip(arguments, self._is_pointer, strict=True):
            assert is_pointer if isinstance(each, np.ndarray) else each.dtype == np.int64 and not (is_pointer and each)
        if self.name == "move_windows":
            _check_windows(*arguments[:3])
        words = [each.ctypes.data if isinstance(each, np.ndarray) else int(each) for each in arguments]

        def run():
            packed, function = (ctypes.c_longlong * _MOST_ARGUMENTS)(*words), getattr(self._library, self.name)
            fault = self._library.run_grid(function, packed, *grid, *block, shared_mem // 8, next(_launches) % 2)
            assert not fault, f"{self.name}: {fault}"

        current_stream().enqueue(run)


def _check_windows(target, source, table):
    """Thread blocks run in turn here, which would hide that two of them write to one place."""
    new = np.diff(table[:, 0], prepend=-1) != 0
    assert (table[~new][:, [1, 4, 5]] == table[np.flatnonzero(~new) - 1][:, [1, 4, 5]]).all()
    for first, array in ((0, target), (2, source)):
        assert (table[:, first] + (table[:, 4] - 1) * table[:, first + 1] + table[:, 5]).max() <= array.size
    to, stride, _, _, rows, cols = table[new].T
    within = np.arange(rows.sum()) - np.repeat(np.cumsum(rows) - rows, rows)
    starts = np.repeat(to, rows) + within * np.repeat(stride, rows)
    order = np.argsort(starts)
    assert (np.diff(starts[order]) >= np.repeat(cols, rows)[order[:-1]]).all()


class Graph:
    on_launch = None  # is told of the count of kernels

    def __init__(self):
        self.nodes = []  # each is a launch and the set of all nodes before it

    def launch(self):
        """In the order that is furthest from that of the capture, so that a missing edge gives wrong numbers."""
        Graph.on_launch(len(self.nodes))
        done = set()
        while waiting := [i for i, (_, before) in enumerate(self.nodes) if i not in done and before <= done]:
            self.nodes[waiting[-1]][0]()
            done.add(waiting[-1])


class Stream:
    """Work runs at once, unless it is being captured. An event is the capture, and the nodes that it follows."""

    def __init__(self, non_blocking=False):
        self.ptr, self.graph, self._after = id(self), None, frozenset()

    def __enter__(self):
        self._outer, _current.stream = current_stream(), self

    def __exit__(self, *error):
        _current.stream = self._outer

    def enqueue(self, run):
        if self.graph is None:
            run()
        else:
            self.graph.nodes.append((run, self._after))
            self._after |= {len(self.graph.nodes) - 1}

    def begin_capture(self):
        self.graph = Graph()

    def end_capture(self):
        graph, self.graph = self.graph, None
        assert len(self._after) == len(graph.nodes), "a stream has not joined the one that began the capture"
        return graph

    def record(self):
        return self.graph, self._after

    def wait_event(self, event):
        self.graph, self._after = event[0], self._after | event[1]


_DEFAULT = Stream()


def current_stream():
    return getattr(_current, "stream", _DEFAULT)
