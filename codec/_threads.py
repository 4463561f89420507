"""Frames on several threads. The kernels release the GIL."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import lru_cache, partial
from typing import Any, TypeVar

from ._errors import whole_number

Result = TypeVar("Result")


def thread_count(threads: int) -> int:
    return whole_number("threads", threads, 1, 1024)


class _Turn(threading.local):
    """Of the job on this thread, if `run_all` started it."""

    previous: Future[Any] | None = None
    handed_on: threading.Event | None = None


_TURN = _Turn()


def hand_on() -> None:
    """Let the job one period later start, though this one has not ended."""
    if _TURN.handed_on:
        _TURN.handed_on.set()


def wait_for_previous() -> None:
    """Until the job one period earlier has ended."""
    if _TURN.previous:
        _TURN.previous.result()


def run_all(
    jobs: Sequence[Callable[[], Result]], threads: int, period: int | None = None
) -> list[Result]:
    """The jobs' results, in order.

    With a `period`, job i starts after job i - period ends or calls `hand_on`, and ends after it.
    """
    if min(threads, len(jobs)) <= 1:
        return [job() for job in jobs]
    futures: list[Future[Result]] = []
    handed_on = [threading.Event() for _ in jobs]

    def run(index: int) -> Result:
        _TURN.handed_on = handed_on[index]
        try:
            if period and index >= period:
                _TURN.previous = futures[index - period]
                handed_on[index - period].wait()
            result = jobs[index]()
            wait_for_previous()
            return result
        finally:
            _TURN.previous = _TURN.handed_on = None

    def release(index: int, _: Future[Result]) -> None:
        handed_on[index].set()

    pool = _pool(threads, os.getpid())
    for index in range(len(jobs)):
        futures.append(pool.submit(run, index))
        futures[index].add_done_callback(partial(release, index))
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
