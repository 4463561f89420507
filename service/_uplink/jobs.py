"""Long work in short steps, so that the daemon can serve its sockets in between."""

import time
from collections.abc import Callable, Iterator

Job = Iterator[None]


class JobRunner:
    """Runs one job at a time, and goes on with it at the next call."""

    def __init__(self) -> None:
        self._job: Job | None = None

    def run(self, deadline: float, next_job: Callable[[], Job | None]) -> bool:
        """Until this monotonic time, or until no job is left. Returns whether one is unfinished."""
        while job := self._job or next_job():
            self._job = job
            for _ in job:
                if time.monotonic() > deadline:
                    return True
            self._job = None
        return False

    def abandon(self) -> None:
        self._job = None
