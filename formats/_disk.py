"""Plain reads of arrays on disk. A memory map would be shorter, but its pages stay resident."""

import io
import os
import shutil
import tempfile
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray


def read_into(file: IO[bytes], offset: int, out: NDArray[Any]) -> None:
    buffer = out.reshape(-1).view(np.uint8).data
    while buffer:
        count = os.preadv(file.fileno(), [buffer], offset)
        if not count:
            raise EOFError("the file ends before its data does")
        buffer, offset = buffer[count:], offset + count


def unpacked(source: IO[bytes] | io.BufferedIOBase, resources: ExitStack) -> IO[bytes]:
    """A scratch copy of a compressed stream, which cannot be read out of order itself."""
    copy = resources.enter_context(tempfile.TemporaryFile(prefix="todpack-"))  # noqa: SIM115
    shutil.copyfileobj(source, copy, 1 << 20)
    copy.seek(0)
    return copy
