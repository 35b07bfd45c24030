"""The same timings on one CPU core. They take minutes, so they run in other processes while the GPU is checked."""

from __future__ import annotations

import multiprocessing
import os
import queue
import time
from collections.abc import Callable, Iterator
from typing import Any

import scipy.fft
from threadpoolctl import threadpool_limits

from gpu_checks.speed import Timings

Job = tuple[Callable[[str, int, float], Timings], int, float]  # what to time, on which grid, with which length
_WARM_SIDE = 32  # a run of this size compiles the kernels


class Reference:
    def __init__(self, jobs: list[Job]) -> None:
        """Starts the jobs, in that order. Most cores stay free, so that the timings do not slow each other."""
        context, cores = multiprocessing.get_context("spawn"), os.cpu_count() or 1
        self._waiting, self._results, self._left = context.Queue(), context.Queue(), len(jobs)
        count = min(max(cores // 4, 1), len(jobs))
        for job in [*jobs, *[None] * count]:
            self._waiting.put(job)
        arguments = self._waiting, self._results, max(cores // (2 * max(count, 1)), 1)
        self._workers = [context.Process(target=_work, args=arguments, daemon=True) for _ in range(count)]
        for worker in self._workers:
            worker.start()

    def results(self, deadline: float) -> Iterator[tuple[Job, str, dict[str, Any]]]:
        """As they come, until `time.monotonic` passes the deadline. The workers are then stopped."""
        while self._left:
            try:
                message = self._results.get(timeout=1)
            except queue.Empty:
                if time.monotonic() > deadline or not any(worker.is_alive() for worker in self._workers):
                    break
            else:
                self._left -= message is None
                if message is not None:
                    yield message
        for worker in self._workers:
            worker.kill()


def _work(waiting: Any, results: Any, fft_threads: int) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1), scipy.fft.set_workers(fft_threads):  # the operator's seconds are not counted
        for job in iter(waiting.get, None):
            timings, side, length = job
            try:
                list(timings("cpu", _WARM_SIDE, length))
                for name, figures in timings("cpu", side, length):
                    results.put((job, name, figures))
            except Exception as error:
                results.put((job, timings.__name__, {"error": repr(error)}))
            results.put(None)
