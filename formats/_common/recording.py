"""The one type that every format is read through."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import numpy as np

from ...codec import Block, FormatError, InputError, Stream, TodpackError
from .messages import quote_names

Progress = Callable[[float | None, str], None]
"""Takes the share done, if that is known, and what is under way."""

# A default chunk is a whole number of the codec's usual frames. Its limits are round numbers that
# bound memory: 16 MB of float32, and about a million samples of each detector.
_FRAME_SAMPLES = 4096
_CHUNK_VALUES = 1 << 22
_MOST_FRAMES = 256
_NOTED_NAMES = 100  # About a screenful.
_LEFT_OUT, _KEPT = "left out: ", "kept only for `decompress --original`: "


class Recording(ABC):
    """One signal of a file: detectors × samples, with names, times and side channels.

    Get one from `open`, and close it or use it in a `with` statement.
    """

    format: str
    """The kind of file, such as "FITS"."""
    signal: str
    """What was chosen in the file, spelled as the `signal` option takes it."""
    stream: Stream
    """The description of the first block. Later blocks may have other detectors."""
    samples: int | None = None
    """Samples per detector, or None if only reading the whole file would tell."""
    housekeeping: tuple[str, ...] = ()
    """Time, pointing or flag columns that were asked for by name. They must not be quantised."""

    def __init__(self, path: Path) -> None:
        self.path = path
        """The file or folder that was opened."""
        self.notices: list[str] = []
        """What a user should be told: things left out, gaps, losses. Reading may add more."""
        self.left_out: list[str] = []
        """Every array or key of the file that the blocks do not hold. Reading may add more."""
        self._has_attachments = False
        self._resources = ExitStack()

    def chunks(self, samples: int | None = None) -> Iterator[Block]:
        """Read from the start, block by block.

        samples: of each detector in a block. By default, a block has a few million values.

        A block is shorter only at the end, before a gap or before a change of detectors.
        """
        if samples is None:
            frames = _CHUNK_VALUES // (self.stream.detectors + len(self.stream.channels))
            samples = min(max(frames // _FRAME_SAMPLES, 1), _MOST_FRAMES) * _FRAME_SAMPLES
        if samples < 1:
            raise InputError(f"a chunk needs at least one sample, not {samples}")
        with translate_errors(self.path):
            yield from _rechunk(self._blocks(samples), samples)

    @abstractmethod
    def _blocks(self, samples: int) -> Iterator[Block]:
        """Blocks in order, of `samples` each if the format leaves the choice."""

    def _notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)

    def _leave_out(self, names: Iterable[str]) -> None:
        self.left_out = list(dict.fromkeys([*self.left_out, *names]))
        self.notices[:] = [text for text in self.notices if not text.startswith((_LEFT_OUT, _KEPT))]
        if self.left_out:
            fate = _KEPT if self._has_attachments else _LEFT_OUT
            rest = ", which `todpack info --json` lists" * (len(self.left_out) > _NOTED_NAMES)
            self._notice(f"{fate}{quote_names(self.left_out, _NOTED_NAMES)}{rest}")

    def _keep_for_original(self) -> None:
        self._has_attachments = True
        self._leave_out([])

    def close(self) -> None:
        """Close the file, and remove any scratch copies of it."""
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def translate_errors(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into one error that names it."""
    try:
        yield
    except (TodpackError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        cause = " ".join(str(error).split(" (in ")[0].split()) or type(error).__name__
        raise FormatError(
            f"{path} is damaged or truncated ({cause}): fetch or write it again"
        ) from error


def slice_block(block: Block, start: int, stop: int) -> Block:
    return Block(
        stream=block.stream,
        position=block.position + start,
        data=block.data[:, start:stop],
        channels={name: values[start:stop] for name, values in block.channels.items()},
    )


def join_blocks(blocks: list[Block]) -> Block:
    first = blocks[0]
    if len(blocks) == 1:
        return first
    return Block(
        stream=first.stream,
        position=first.position,
        data=np.concatenate([block.data for block in blocks], axis=1),
        channels={
            name: np.concatenate([block.channels[name] for block in blocks])
            for name in first.channels
        },
    )


def _rechunk(blocks: Iterable[Block], samples: int) -> Iterator[Block]:
    """Cut and join blocks to `samples` each, but never join across a break."""
    held: list[Block] = []
    for block in blocks:
        if held and not (
            (block.stream is held[-1].stream or block.stream == held[-1].stream)
            and block.position == held[-1].position + held[-1].data.shape[1]
        ):
            yield join_blocks(held)
            held = []
        done, length = 0, block.data.shape[1]
        while done < length:
            room = samples - (block.position + done - held[0].position if held else 0)
            held.append(slice_block(block, done, done + room))
            done += room
            if done <= length:
                yield join_blocks(held)
                held = []
    if held:
        yield join_blocks(held)
