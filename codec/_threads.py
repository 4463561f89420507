"""Frames on several threads. The kernels release the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import lru_cache
from typing import TypeVar

from ._errors import whole_number

Result = TypeVar("Result")


def thread_count(threads: int) -> int:
    return whole_number("threads", threads, 1, 1024)


def run_all(
    jobs: Sequence[Callable[[], Result]], threads: int, period: int | None = None
) -> list[Result]:
    """The jobs' results, in order. With a `period`, job i starts after job i - period ends."""
    threads = min(threads, period or len(jobs))
    if threads <= 1:
        return [job() for job in jobs]
    futures: list[Future[Result]] = []

    def run(index: int) -> Result:
        if period and index >= period:
            futures[index - period].result()
        return jobs[index]()

    pool = _pool(threads, os.getpid())
    for index in range(len(jobs)):
        futures.append(pool.submit(run, index))
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
        wait(futures)


@lru_cache(maxsize=2)
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls, and with it each thread's workspace. A forked process needs its own."""
    return ThreadPoolExecutor(threads, "todpack")
