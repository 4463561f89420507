"""Frames on several threads. The kernels release the GIL."""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import lru_cache
from typing import Any, TypeVar

from ._errors import whole_number

Result = TypeVar("Result")


def thread_count(threads: int) -> int:
    return whole_number("threads", threads, 1, 1024)


class _Progress:
    """How many stages a job has passed."""

    def __init__(self) -> None:
        self._passed: float = 0
        self._changed = threading.Condition()

    def advance(self, passed: float) -> None:
        with self._changed:
            self._passed = passed
            self._changed.notify_all()

    def end(self, _: Future[Any]) -> None:
        self.advance(math.inf)

    def wait_for(self, passed: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._passed >= passed)


class _Turn(threading.local):
    """Of the job on this thread, if `run_all` started it."""

    previous: _Progress | None = None
    own: _Progress | None = None


_TURN = _Turn()


def await_turn(stage: int) -> None:
    """Until the job one period earlier has handed this stage on, or has ended."""
    if _TURN.previous:
        _TURN.previous.wait_for(stage + 1)


def hand_on(stage: int) -> None:
    """After `await_turn`: this job is done with the stage, and with those before it."""
    if _TURN.own:
        _TURN.own.advance(stage + 1)


def run_all(
    jobs: Sequence[Callable[[], Result]], threads: int, period: int | None = None
) -> list[Result]:
    """The jobs' results, in order.

    With a `period`, job i takes its turns after job i - period, and ends after it.
    """
    if min(threads, len(jobs)) <= 1:
        return [job() for job in jobs]
    progress = [_Progress() for _ in jobs]

    def run(index: int) -> Result:
        previous = progress[index - period] if period and index >= period else None
        _TURN.own, _TURN.previous = progress[index], previous
        try:
            return jobs[index]()
        finally:
            if previous:
                previous.wait_for(math.inf)

    pool = _pool(threads, os.getpid())
    futures = [pool.submit(run, index) for index in range(len(jobs))]
    for future, own in zip(futures, progress, strict=True):
        future.add_done_callback(own.end)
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
