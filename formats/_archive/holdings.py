"""What an archive has of a choice, in terms that hold in any other copy of the same runs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .catalogue import (
    StreamFiles,
    chosen_window,
    entries_of,
    labels_in,
    near,
    one_stream,
    streams_of,
)
from .index import IndexedSpan, spans_of, uses_of
from .kept import Stretch, chosen_ranges, chosen_rows
from .layout import has_runs
from .read_plan import Window
from .reader import Archive
from .selection import pick


class Holdings:
    """Of one stream or of all. The archive may have nothing of it, or nothing at all."""

    def __init__(self, archive: Path, stream: str | None) -> None:
        self._archive, self._stream = archive, stream
        streams = streams_of(archive, None) if has_runs(archive) else {}
        self._files: dict[str, StreamFiles] = {
            name: files for name, files in streams.items() if stream in (None, name)
        }
        self.has_samples = any(files.samples for files in self._files.values())

    def only_stream(self) -> str:
        return one_stream(self._archive, self._stream)[0]

    def window(self, start: str | None, stop: str | None) -> Window | None:
        return chosen_window(start, stop, self._files.values())

    def names(self, detectors: Sequence[str]) -> tuple[str, ...]:
        """Those that are chosen, as `decompress` would choose them. None are named if it is all."""
        [files] = self._files.values()
        labels = labels_in(files.samples)
        chosen = tuple(dict.fromkeys(pick(labels, detectors)))
        return chosen if len(chosen) < len(labels) else ()

    def stretches(self, samples: slice) -> tuple[Stretch, ...]:
        """A range of the stored samples."""
        found: list[Stretch] = []
        with Archive(self._archive, stream=self._stream, samples=samples) as archive:
            for piece in archive._plan.pieces:
                run, first = piece.span.stream.run, piece.position
                if found and found[-1][::2] == (run, first):
                    first = found.pop()[1]
                found.append((run, first, piece.position + piece.samples))
        return tuple(found)

    def attachments(self) -> dict[str, int]:
        """By run, the byte up to which they are all here."""
        reached: dict[str, int] = {}
        for files in self._files.values():
            for span in spans_of(entries_of(files.attached, attached=True)):
                if span.position == reached.get(span.stream.run, 0):
                    reached[span.stream.run] = span.stop
        return reached

    def lossy_samples(
        self,
        window: Window | None = None,
        stretches: Sequence[Stretch] | None = None,
        detectors: tuple[str, ...] = (),
        but_for: str = "",
    ) -> dict[str, int]:
        """By stream, the chosen values that are lossy, unless the request `but_for` sent them."""
        counts, runs = {}, {run for run, _, _ in stretches or ()}
        for name, files in self._files.items():
            members = [
                member
                for member in near(self._archive, files.samples, window)
                if stretches is None or (member.name and member.name.run in runs)
            ]
            sent = defaultdict(list)
            answers = [m for m in members if but_for and m.name and m.name.tag == but_for]
            for span in spans_of(entries_of(answers)):
                sent[span.stream.run].append((span.position, span.stop))
            counts[name] = sum(
                rows * (stop - first - _overlap(first, stop, sent[span.stream.run]))
                for span in spans_of(entries_of(members))
                if (rows := _lossy_rows(span, detectors))
                for first, stop in chosen_ranges(span, window, stretches)
            )
        return {name: count for name, count in counts.items() if count}


def _lossy_rows(span: IndexedSpan, detectors: tuple[str, ...]) -> int:
    lossy = np.concatenate([[], *(use.rows for use in uses_of(span) if not use.frame.is_exact)])
    return int(np.isin(lossy, chosen_rows(span.stream, detectors)).sum())


def _overlap(first: int, stop: int, ranges: list[tuple[int, int]]) -> int:
    return sum(max(0, min(stop, high) - max(first, low)) for low, high in ranges)
