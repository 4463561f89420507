"""Opening a G3 file with the library that it needs: in another process, if this has the other."""

import os
import pickle
import subprocess
import sys
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ....codec import FormatError, TodpackError
from ..._common.g3_frames import RawFrame
from ..._common.g3_library import best_library, can_use, g3_core
from ..._common.read_options import ReadOptions
from ..._common.recording import Recording, translate_errors
from .recording import G3Recording, G3Source
from .scan import FrameScan

_CHILD = (
    "import pickle, sys; sys.path[:], job = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve(*pickle.loads(job))"
)


def open_g3(path: Path, options: ReadOptions) -> Recording:
    library = best_library(path)
    if library and not can_use(library):
        return G3InChildProcess(path, options, library)
    g3_core(library)
    return G3Recording(path, options)


class G3InChildProcess(G3Source):
    def __init__(self, path: Path, options: ReadOptions, library: str) -> None:
        super().__init__(path)
        self._job = pickle.dumps((path, options, library))
        # The child that describes the file goes on to read it the first time.
        self._unread = [self._start()]
        self.signal, self.stream, self.housekeeping = next(self._unread[0])

    def frames(self) -> Iterator[tuple[RawFrame, FrameScan | None]]:
        with closing(self._unread.pop() if self._unread else self._start()) as replies:
            yield from (reply for reply in replies if isinstance(reply[0], RawFrame))

    def _start(self) -> Generator[Any, None, None]:
        return self._resources.enter_context(closing(self._replies()))

    def _replies(self) -> Generator[Any, None, None]:
        pipe = subprocess.PIPE
        with subprocess.Popen(
            [sys.executable, "-P", "-c", _CHILD], stdin=pipe, stdout=pipe
        ) as child:
            assert child.stdin
            assert child.stdout
            try:
                pickle.dump((sys.path, self._job), child.stdin)
                child.stdin.close()
                while True:
                    reply, notices, left_out = pickle.load(child.stdout)
                    if isinstance(reply, Exception):
                        raise reply
                    self._leave_out(left_out)
                    for notice in notices:
                        self._notice(notice)
                    if reply is None:
                        return
                    yield reply
            except (EOFError, pickle.UnpicklingError) as error:
                raise FormatError(
                    f"the process that read {self.path} ended with status {child.wait()}: "
                    "it crashes the G3 library or needs more memory"
                ) from error
            finally:
                child.kill()


def serve(path: Path, options: ReadOptions, library: str) -> None:
    """The child: sends a description, the frames, and then None or an error."""
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # Whatever the library prints must not enter the pipe.

        def send(reply: Any, recording: Recording | None = None) -> None:
            notices, left_out = (recording.notices, recording.left_out) if recording else ([], [])
            notices = [text for text in notices if not text.startswith("left out: ")]
            pickle.dump((reply, notices, left_out), pipe)
            pipe.flush()

        try:
            with translate_errors(path):
                g3_core(library)
                recording = G3Recording(path, options)
                send((recording.signal, recording.stream, recording.housekeeping), recording)
                for frame in recording.frames():
                    send(frame, recording)
                send(None, recording)
        except (TodpackError, OSError, MemoryError) as error:
            send(error)
        except KeyboardInterrupt:  # The parent got it too.
            pass
