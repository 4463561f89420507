"""`todpack replay --to`: plays each recording into an uplink, and prints how it went."""

from pathlib import Path
from typing import Any

from .. import formats
from ..codec import TodpackError
from ..service import ServiceError
from ..service.internal import Playback, PlaybackResult
from ._console import note, one_line, progress, report_failure, shape


def send_files(paths: list[Path], source: dict[str, Any], playback: Playback) -> bool:
    """Returns whether every file was sent. A bad file is passed over; a lost uplink ends it all."""
    sent = 0
    for path in paths:
        try:
            with formats.open(path, **source) as recording, progress() as advance:
                result = playback.send(recording, advance)
        except ServiceError:
            raise
        except (TodpackError, OSError) as error:
            samples = playback.take_partly_sent()
            partly = f" (its first {samples:,} samples were sent)" if samples else ""
            report_failure(path, f"{error}{partly}")
            continue
        for notice in recording.notices:
            note(f"{path}: {notice}")
        print(one_line(f"{path}: {_describe(result)}"), flush=True)
        sent += 1
    return sent == len(paths)


def _describe(result: PlaybackResult) -> str:
    return (
        f"sent {shape(result.detectors, result.samples)} as stream {result.stream!r} in "
        f"{result.seconds:.1f} s, {result.recorded_seconds / result.seconds:,.1f} times real time"
    )
