"""Sending everything else of a recording along with its samples."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._common.messages import quote_names
from .._common.recording import Recording, translate_errors
from .._readers.g3.recording import G3Source
from .._signal.array_recording import ArrayRecording
from .g3.take_apart import carrying_frames
from .keepers import KEEPERS
from .observation import Attach, ObservationWriter
from .take_apart import ArrayOriginal


@contextmanager
def carrying(recording: Recording, attach: Attach, identity: str = "") -> Iterator[None]:
    """Read the recording once inside this, and `attach` is given all that its blocks lack.

    If anything is attached at all, the first attachment is made on entry.
    """
    name = recording.path.absolute().name
    if isinstance(recording, G3Source):
        with carrying_frames(
            recording, ObservationWriter(attach, identity, recording.format, name)
        ):
            yield
        return
    if not isinstance(recording, ArrayRecording) or recording.format not in KEEPERS:
        yield
        return
    with translate_errors(recording.path):
        original = ArrayOriginal(recording, KEEPERS[recording.format], recording._resources)
    recording.stream = recording.scans[0].stream
    recording._keep_for_original()
    recording.notices += original.notices
    if original.kept_whole:
        recording.notices.append(
            f"{quote_names(original.kept_whole)} cannot be written back, so its own bytes travel "
            "too: --no-side-channels leaves them out"
        )
    writer = ObservationWriter(attach, identity, recording.format, name)
    yield
    with translate_errors(recording.path):
        original.write(writer, recording.positions)
        writer.end()
