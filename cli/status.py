"""todpack status"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ._console import NO_FLOOR

if TYPE_CHECKING:
    from ..service.internal import Status


def status(
    folder: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DIR]", help="A spool or an archive. Default: those of your running daemons."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each.")] = False,
    retire_stream: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Stop expecting this stream, until it comes again."),
    ] = None,
    retire_uplink: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Stop expecting this uplink, until it comes again."),
    ] = None,
    dismiss: Annotated[
        list[str] | None,
        typer.Option(metavar="ALARM", help="Accept a loss: end the alarm missing, or wiped."),
    ] = None,
) -> None:
    """Show a daemon's link, backlog, quota, requests, streams and alarms.

    Exits with 0 if all is well, 1 if the daemon is not running, and 3 if it has an alarm.
    """
    from ..service import ServiceError
    from ..service.internal import forget, running_folders, status_with_requests

    if retire_stream or retire_uplink or dismiss:
        if not folder:
            raise ServiceError("it is not clear which daemon is meant: name its spool or archive")
        forget(folder, retire_stream or [], retire_uplink or [], dismiss or [])
    folders = [folder] if folder else running_folders()
    statuses = list(map(status_with_requests, folders))
    if not statuses:
        raise ServiceError("no daemon of yours is running here: name a spool or an archive folder")
    if as_json:
        print("\n".join(json.dumps(one.model_dump()) for one in statuses))
    else:
        print("\n\n".join("\n".join(_lines(one)) for one in statuses))
    if any(one.state != "running" for one in statuses):
        raise typer.Exit(1)
    if any(one.alarms for one in statuses):
        raise typer.Exit(3)


def _lines(status: "Status") -> Iterator[str]:
    from rich.filesize import decimal

    from ..formats.internal import counted, format_time

    if not status.pid:
        yield f"no ground has run in {status.folder} yet"
        yield from _request_lines(status)
        return
    yield f"{status.role} in {status.folder}: {status.state} (pid {status.pid})"
    for name, text in status.alarms.items():
        yield f"  ALARM {name}: {text}"
    speed = f"{8e-6 * status.link_bytes_per_second:.3f} Mbit/s"
    yield f"  link     {status.link}, {speed}, {decimal(status.link_bytes)} since the start"
    age = f", the oldest {status.backlog_seconds:,.0f} s old" if status.backlog_seconds else ""
    yield f"  backlog  {decimal(status.backlog_bytes)}{age}"
    if status.role == "uplink":
        yield f"  journal  {decimal(status.journal_bytes)} of raw samples"
    yield f"  room     {decimal(status.free_bytes)}"
    yield f"  samples  {status.samples_per_second:,.0f} a second"
    yield (
        f"  faults   {counted(status.refusals, 'refusal')}, {status.damaged} damaged, "
        f"{counted(status.duplicates, 'duplicate')}"
    )
    if status.quota:
        yield f"  quota    {status.quota}"
    if keep := status.keep:
        reach = "" if keep.since is None else f", back to {format_time(keep.since, 'seconds')}"
        missed = f"; {counted(keep.missed, 'span')} not kept" if keep.missed else ""
        yield f"  kept     {decimal(keep.bytes)} in {keep.folder}{reach}{missed}"
    for name, uplink in status.uplinks.items():
        yield (
            f"  uplink {name}: heard {uplink.silent_seconds:,.0f} s ago, backlog "
            f"{decimal(uplink.backlog_bytes)}, alarms: {', '.join(uplink.alarms) or 'none'}"
        )
        if uplink.quota:
            yield f"    quota: {uplink.quota}"
    yield from _request_lines(status)
    for name, stream in status.streams.items():
        counts = (
            f"{counted(stream.detectors, 'detector')}, {stream.codec}, "
            f"{counted(stream.samples, 'sample')} at {stream.bits_per_sample:.2f} bits, "
            f"{counted(stream.gaps, 'gap')}, {counted(stream.overlaps, 'overlap')}"
        )
        idle = "no samples" if stream.attachment_bytes else "no span"
        yield f"  stream {name}: {counts if stream.samples else f'{idle} since the start'}"
        if stream.attachment_bytes:
            yield f"    attachments: {decimal(stream.attachment_bytes)}"
        if stream.last_sample_seconds is not None:
            last = format_time(stream.last_sample_seconds, "seconds")
            closed = ", closed by its producer" if stream.closed else ""
            yield f"    last sample {last}, heard {stream.silent_seconds:,.0f} s ago{closed}"
        if stream.worst:
            yield f"    worst noise receipts: {', '.join(map(str, stream.worst))}"
            if not stream.has_floor:
                yield f"    frames of format version 1: {NO_FLOOR}"
        if stream.over_promise:
            worst = ", ".join(map(str, stream.worst_over_promise))
            yield f"    {stream.over_promise:,} over their promise: {worst}"


def _request_lines(status: "Status") -> Iterator[str]:
    for one in status.requests:
        yield f"  request {one.id}, {one.state}: {one.wanted}"
        if one.reason:
            yield f"    {one.reason}"
