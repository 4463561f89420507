"""Turns what a user chooses of an archive into a request that the kept copy can answer.

The two need not hold the same runs, so numbers of detectors and of samples are resolved here.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ....codec import InputError
from ....formats.internal import LAST_DATE, Holdings, check_archive
from ..._common.errors import ServiceError
from ..._daemon.memory import ask_to_forget, status_command
from ..._daemon.status import RequestStatus, read_status
from ..._protocol.requests import MAX_REQUEST_SIZE, Request, describe
from .records import RequestRecord, new_id, read_records, statuses_of

# How long to wait for a running ground to take it. It looks several times a second.
_TAKING_SECONDS = 10
# Their names take 50 bytes each in the request.
_MOST_ATTACHED_RUNS = 5000


def make_request(
    archive: Path,
    *,
    stream: str | None = None,
    detectors: Sequence[str] = (),
    start: str | None = None,
    stop: str | None = None,
    samples: slice | None = None,
    max_noise: float | None = None,
) -> tuple[RequestStatus, list[str]]:
    """Returns the request as the ground shows it, and what its user should know."""
    check_archive(archive)
    if stream == "":
        raise InputError("--stream is empty: name one, or leave it out for all")
    if samples and (start, stop) != (None, None):
        raise InputError("--samples and times are two ways to choose: give one of them")
    held, notices = Holdings(archive, stream), []
    if stream is not None and not held.has_samples:
        notices.append(f"the archive has no samples of {stream!r}: the name is taken on trust")
    times = _times(held.window(start, stop))
    fields: dict[str, Any] = {"stream": stream, "max_noise": max_noise, **times}
    if (detectors or samples) and held.has_samples:
        fields["stream"] = held.only_stream()
    if detectors:
        fields["detectors"] = held.names(detectors) if held.has_samples else tuple(detectors)
    elif len(attached := held.attachments()) <= _MOST_ATTACHED_RUNS:
        fields["attachments_from"] = attached
    else:
        notices.append(
            f"no attachments are asked for, as the archive has over {_MOST_ATTACHED_RUNS:,} runs "
            "of them: ask for one --stream at a time, or get them with `todpack merge`"
        )
    if samples and held.has_samples:
        fields["stretches"] = held.stretches(samples)
    elif samples:
        fields["samples"] = _counted(samples)
    request = Request(id=new_id(), **fields)
    if len(request.to_json().encode()) > MAX_REQUEST_SIZE:
        raise InputError("the request names too many detectors or runs: ask in several parts")
    record = RequestRecord(id=request.id, request=request, wanted=describe(request))
    record.save(archive)
    if taken := _taken(archive, record.id):
        return taken, notices
    return statuses_of([record])[0], [
        *notices,
        "no ground is running there: it will take this when it starts",
    ]


def cancel_request(archive: Path, request: str) -> None:
    check_archive(archive)
    waiting = [record.id for record in read_records(archive) if record.state == "waiting"]
    if request not in waiting:
        raise InputError(
            f"no request {request!r} is waiting: {status_command(archive)} lists those that are"
        )
    ask_to_forget(archive, "request", request)


def _times(window: tuple[float, float] | None) -> dict[str, float]:
    first, last = window or (-math.inf, math.inf)
    if any(LAST_DATE < abs(end) < math.inf for end in (first, last)):
        raise InputError("that time is beyond the year 9999: write a date, or Unix seconds")
    if not first < last:
        raise InputError("--stop is not after --start: swap them")
    return {key: end for key, end in (("start", first), ("stop", last)) if math.isfinite(end)}


def _counted(samples: slice) -> tuple[int, int | None]:
    first, stop = samples.start or 0, samples.stop
    if not 0 <= first < (1 << 61 if stop is None else stop) <= 1 << 61:
        raise InputError("the archive has no samples to count from: give a range such as 0:1000")
    return first, stop


def _taken(archive: Path, request: str) -> RequestStatus | None:
    deadline = time.monotonic() + _TAKING_SECONDS
    with suppress(ServiceError):
        while (status := read_status(archive)).state == "running" and time.monotonic() < deadline:
            if found := [one for one in status.requests if one.id == request]:
                return found[0]
            time.sleep(0.05)
    return None
