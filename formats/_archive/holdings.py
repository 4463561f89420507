"""What a choice means in an archive, in terms that hold in any other copy of the same runs."""

from collections.abc import Sequence
from pathlib import Path

from .catalogue import StreamFiles, labels_in, one_stream, streams_of
from .reader import Archive
from .selection import pick


class Holdings:
    """Of one stream or of all. The archive may have nothing of it, or nothing at all."""

    def __init__(self, archive: Path, stream: str | None) -> None:
        self._archive, self._stream = archive, stream
        streams = streams_of(archive, None) if any(archive.glob("[!.]*/[!.]*/*.tpk")) else {}
        self._files: list[StreamFiles] = [
            files for name, files in streams.items() if stream in (None, name)
        ]
        self.has_samples = any(files.samples for files in self._files)

    def only_stream(self) -> str:
        return one_stream(self._archive, self._stream)[0]

    def names(self, detectors: Sequence[str]) -> tuple[str, ...]:
        """Those that are chosen, as `decompress` would choose them. None are named if it is all."""
        labels = labels_in(self._files[0].samples)
        chosen = tuple(dict.fromkeys(pick(labels, detectors)))
        return chosen if len(chosen) < len(labels) else ()

    def stretches(self, samples: slice) -> tuple[tuple[str, int, int], ...]:
        """A range of the stored samples as runs, each with the positions from and to."""
        found: list[tuple[str, int, int]] = []
        with Archive(self._archive, stream=self._stream, samples=samples) as archive:
            for piece in archive._plan.pieces:
                run, first = piece.span.stream.run, piece.position
                if found and found[-1][::2] == (run, first):
                    first = found.pop()[1]
                found.append((run, first, piece.position + piece.samples))
        return tuple(found)

    def attached_runs(self) -> tuple[str, ...]:
        names = (member.name for files in self._files for member in files.attached)
        return tuple(sorted({name.run for name in names if name}))
