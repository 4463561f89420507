"""Jobs on every core, with results that do not depend on how many there are."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

Job = TypeVar("Job")
Result = TypeVar("Result")

# A round limit, not a tuned one: each thread adds to the peak memory.
_MOST_THREADS = 16


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


@dataclass(frozen=True)
class Workers:
    """`advance` is told what share of the work is done."""

    threads: int
    advance: Callable[[float], None] = lambda share: None

    def part(self, index: float, count: float, size: float = 1) -> "Workers":
        """The same workers, for `size` of `count` equal parts of the work, from `index` on."""
        return Workers(self.threads, lambda share: self.advance((index + size * share) / count))

    def map(
        self,
        work: Callable[[Job, np.random.Generator], Result],
        jobs: Sequence[Job],
        rng: np.random.Generator,
    ) -> Iterator[tuple[Job, Result]]:
        """Each job with its result, in order. Every job gets random numbers of its own.

        Few jobs are started ahead, which bounds both the memory and the wait after Ctrl-C.
        """
        started: deque[Future[Result]] = deque()
        with ThreadPoolExecutor(self.threads) as pool:
            for done, job in enumerate(jobs):
                for ahead in jobs[done + len(started) : done + 2 * self.threads]:
                    started.append(pool.submit(work, ahead, rng.spawn(1)[0]))
                yield job, started.popleft().result()
                self.advance((done + 1) / len(jobs))
