"""A program that tries HDF5 files, so that one which hangs or crashes the library ends only it.

For each line of JSON on standard input it forks, and answers with the fork's exit code and the
object that it had reached. `watch.py` runs it by its path, since importing todpack takes longer.
"""

import json
import math
import mmap
import os
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

_MEGABYTE = 1 << 20
_LONGEST_WAIT = 60  # Seconds: a round number.
_ROWS_AT_ONCE = 4096


class _Trial:
    """Makes the calls that reading will make. Their errors are left for the reader to meet."""

    def __init__(self, patience: float, reached: mmap.mmap) -> None:
        self._patience = patience
        self._reached = reached
        self._seen: set[Any] = set()

    def step(self, extra_seconds: float = 0) -> None:
        """Allow one more call. Only CPU time counts, so a slow disk or busy machine is no fault."""
        signal.setitimer(signal.ITIMER_PROF, self._patience + extra_seconds)

    def metadata(self, node: Any, path: str) -> None:
        if node.id in self._seen:
            return
        with suppress(Exception):
            for key in node.attrs:
                self.step()
                with suppress(Exception):
                    node.attrs[key]
        if isinstance(node, h5py.Dataset):
            self._layout(node)
        elif isinstance(node, h5py.Group):
            self._seen.add(node.id)
            for name in node:
                self.step()
                self._reached[:] = ascii(f"{path}{name}").encode()[:256].ljust(256)
                with suppress(Exception):
                    self.metadata(node[name], f"{path}{name}/")

    def _layout(self, dataset: Any) -> None:
        if dataset.chunks:
            with suppress(Exception):
                dataset.id.chunk_iter(lambda _: self.step())
        if dataset.is_virtual:
            self.step(_LONGEST_WAIT)
            dataset.id.get_space()  # This may open every source.
        elif _chunk_megabytes(dataset) <= 1:
            dataset[(slice(1),) * dataset.ndim]

    def values(self, dataset: Any) -> None:
        if dataset.chunks:
            corners: list[tuple[int, ...]] = []

            def note(chunk: Any) -> None:
                self.step()
                corners.append(chunk.chunk_offset)

            dataset.id.chunk_iter(note)
            sides = dataset.chunks
        else:
            corners = [(row,) for row in range(0, len(dataset), _ROWS_AT_ONCE)]
            sides = (_ROWS_AT_ONCE,)
        for corner in corners:
            self.step(_chunk_megabytes(dataset))  # No filter is as slow as 1 MB a second.
            dataset[tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))]


def _chunk_megabytes(dataset: Any) -> float:
    return float(math.prod(dataset.chunks or (0,)) * dataset.dtype.itemsize / _MEGABYTE)


def _try(folder: str, path: str, member: str | None, patience: float, reached: mmap.mmap) -> None:
    os.chdir(folder)
    # One call may have much to do in a large file, such as opening a virtual dataset.
    trial = _Trial(min(patience + Path(path).stat().st_size / _MEGABYTE, _LONGEST_WAIT), reached)
    trial.step()
    with h5py.File(path, "r", locking=False) as file:
        if member is None:
            trial.metadata(file, "")
        else:
            trial.values(file[member])


def _serve() -> None:
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # These are inherited, and the timer must be able to end a fork.
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for line in sys.stdin:
        reached = mmap.mmap(-1, 256)
        if not (child := os.fork()):
            try:
                os.dup2(2, 1)  # Some filters print, which would be taken for the answer.
                _try(**json.loads(line), reached=reached)
            finally:
                os._exit(0)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        print(json.dumps([code, reached[:].strip(b"\0 ").decode()]), flush=True)


if __name__ == "__main__":
    _serve()
