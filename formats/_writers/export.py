"""Decoding a selection into a file, in the format that its name asks for."""

from collections.abc import Iterator
from pathlib import Path

from ...codec import Block, InputError
from .._archive.reader import Archive
from .._common.atomic import atomic_output, check_distinct, check_output
from .._common.recording import Progress
from .._common.shapes import DetectorShape
from .arrays import ArrayWriter, hdf5_sink, npy_sink, npz_sink
from .g3 import write_g3

_SUFFIXES = (".npz", ".npy", ".h5", ".hdf5", ".g3", ".g3.gz")


def output_format(path: Path, force: bool) -> str:
    suffix = next((suffix for suffix in _SUFFIXES if path.name.lower().endswith(suffix)), None)
    if suffix is None:
        raise InputError(f"{path} names no output format: end it with {', '.join(_SUFFIXES)}")
    check_output(path, force)
    return suffix


def export(archive: Archive, path: Path, force: bool, progress: Progress) -> list[str]:
    """Write the file. Returns what its user should know of it."""
    suffix = output_format(path, force)
    check_distinct(archive.path, path)
    pieces = archive._checked_pieces()
    streams = list(dict.fromkeys(piece.stream for piece in pieces)) or [archive.stream]

    def blocks() -> Iterator[Block]:
        done = 0
        for block in archive.chunks():
            yield block
            done += block.data.shape[1]
            progress(done / archive.samples, path.name)

    if suffix in (".g3", ".g3.gz"):
        if not pieces:
            raise InputError(f"{archive.path} has no samples, which G3 cannot say: write .npz")
        with atomic_output(path, force) as temporary:
            timeline = write_g3(temporary, blocks())
        undated = ["the data has no start time, so G3's begin at zero"]
        return timeline.notices() + (undated if timeline.start is None else [])
    shape = DetectorShape.of(streams, archive.names, selected=archive._is_selection)
    writer = ArrayWriter(streams, archive.names, shape, archive.samples)
    open_sink = {".npy": npy_sink, ".npz": npz_sink}.get(suffix, hdf5_sink)
    with atomic_output(path, force) as temporary, open_sink(temporary) as sink:
        timeline = (writer.write_data if suffix == ".npy" else writer.write_all)(sink, blocks())
        if timeline.breaks and suffix == ".npy":
            raise InputError(
                f"an .npy file would hide the {timeline.breaks[0]}: write .npz, .h5 or .g3"
            )
    notices = timeline.notices()
    if notices:
        marks = "`breaks` and `position`" if timeline.start is None else "`breaks` and `time`"
        notices.append(f"`data` is not continuous there: {marks} in {path.name} show where")
    return notices + writer.notices
