"""todpack info"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import _options
from ._console import NO_FLOOR, describe_size, note, one_line, report_failure, shape

if TYPE_CHECKING:
    from ..formats.internal import StreamSummary

_LISTED, _BUDGETS_LISTED = 20, 3
_LEVELS = {"sigma": "σ", "white": "white level", "floor": "noise floor", "error": "error"}


def info(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="A .tpk file, an archive or a recording.")
    ],
    stream: _options.Stream = None,
    start: _options.Start = None,
    stop: _options.Stop = None,
    signal: _options.Signal = None,
    rate: _options.Rate = None,
    time_axis: _options.TimeAxis = None,
    time: _options.Time = None,
    as_json: _options.Json = False,
) -> None:
    """Show what a file or archive holds, the noise that was added, and any gaps or damage."""
    from .. import formats
    from ..codec import FormatError, InputError
    from ..formats.internal import counted, detect, summarise, summarise_recording

    unread = 0
    if (kind := detect(path)) in ("tpk", "archive"):
        if any(option is not None for option in (signal, rate, time_axis, time)):
            raise InputError(f"{path} describes itself: select with --stream, --start and --stop")
        # A selection asks about part of an archive, and must not wait for a second listing.
        if kind == "archive" and (stream, start, stop) == (None, None, None):
            unread = _report_strays(path)
        summaries = summarise(path, stream, start, stop)
        if (start, stop) != (None, None) and not any(one.timeline.samples for one in summaries):
            note(f"{path} has no samples there: without --start and --stop, info shows its extent")
    else:
        if any(option is not None for option in (stream, start, stop)):
            raise InputError(f"{path} is not compressed: drop --stream, --start and --stop")
        with formats.open(path, signal=signal, rate=rate, time_axis=time_axis, time=time) as file:
            summaries = [summarise_recording(file)]
    if as_json:
        print(json.dumps({"streams": [summary.as_json() for summary in summaries]}, indent=2))
    else:
        print("\n\n".join(map(_table, summaries)))
    if any(summary.damage for summary in summaries):
        raise FormatError(
            f"{path} is damaged or truncated: restore it from another copy, or keep what is "
            "intact with `todpack decompress --salvage`"
        )
    if unread:
        raise InputError(f"{counted(unread, 'file')} in {path} could not be read: see above")


def _report_strays(folder: Path) -> int:
    """Say what a folder holds besides .tpk files. Returns how many of those cannot be read."""
    from ..formats.internal import GROUND_MARK, passed_over, strays_in_archive

    faults, others = strays_in_archive(folder)
    others = [path for path in others if path.name != GROUND_MARK]
    for notice in passed_over(others, "of a folder, info describes the .tpk files"):
        note(notice)
    for path, reason in faults.items():
        report_failure(path, reason)
    return len(faults)


def _table(summary: "StreamSummary") -> str:
    lines = [
        one_line(f"{title if index == 0 else '':<16}{value}")
        for title, values in _rows(summary, summary.as_json())
        for index, value in enumerate(_shortened(values))
    ]
    return "\n".join(lines)


def _shortened(values: list[str]) -> list[str]:
    more = len(values) - _LISTED
    return [*values[:_LISTED], f"and {more} more, which --json lists"] if more > 0 else values


def _rows(summary: "StreamSummary", fields: dict[str, Any]) -> Iterator[tuple[str, list[str]]]:
    from rich.filesize import decimal

    from ..formats.internal import format_time

    units = f" {fields['units']}" if fields["units"] else ""
    counts = [f"{fields[key]} {key}" for key in ("files", "runs") if fields[key] > 1]
    yield "stream", [f"{fields['name'] or '(unnamed)'} ({', '.join([fields['format'], *counts])})"]
    held = shape(fields["detectors"], fields["samples"])
    yield "data", [f"{held}, {fields['dtype']}{units and ' in' + units}"] if fields["dtype"] else []
    yield "rate", [f"{fields['rate']:.9g} Hz" if fields["rate"] else "not recorded"]
    ends = [format_time(fields[key]) for key in ("start", "end") if fields[key] is not None]
    yield "time", [" to ".join(ends) or ("not recorded" if fields["samples"] else "no samples")]
    yield "side channels", [", ".join(_shortened(fields["channels"]))] if fields["channels"] else []
    yield "size", [describe_size(fields)]
    if size := fields["attachment_bytes"]:
        yield "attachments", [f"{decimal(size)}, {size / fields['bytes']:.1%} of the bytes"]
    yield "original", ["{name} ({format})".format(**one) for one in fields["originals"]]
    yield "attached", [f"{name} × {count:,}" for name, count in fields["attachments"].items()]
    yield "codec", _codec_lines(fields["codecs"])
    stretches = fields["stretches"]
    if len(stretches) > 1 or any(len(stretch["codecs"]) > 1 for stretch in stretches):
        yield "quality", list(map(_stretch_line, stretches))
    yield from _noise_rows(summary, fields, units)
    yield "gaps", list(map(str, summary.timeline.breaks)) or ["none"]
    yield "notes", [str(note.get("text", note)) for note in fields["notes"]]
    yield "damage", fields["damage"]


def _codec_lines(codecs: list[dict[str, Any]]) -> list[str]:
    """A quota leaves many budgets, which share one line."""
    from ..formats.internal import counted

    budgets = [one for one in codecs if one["codec"].startswith("budget-")]
    budgets = budgets if len(budgets) > _BUDGETS_LISTED else []
    lines = [
        f"{one['codec']}, γ = {one['gamma']}, {counted(one['frames'], 'frame')}"
        for one in codecs
        if one not in budgets
    ]
    if budgets:
        noises = sorted(float(one["codec"][len("budget-") : -1]) for one in budgets)
        frames = counted(sum(one["frames"] for one in budgets), "frame")
        lines.append(f"budget-{noises[0]:g}% to {noises[-1]:g}%, {frames}")
    return lines


def _stretch_line(stretch: dict[str, Any]) -> str:
    from ..formats.internal import format_time, quote_names

    place = "samples {}:{}".format(*stretch["samples"])
    if None not in (stretch["start"], stretch["end"]):
        place += f" ({format_time(stretch['start'])} to {format_time(stretch['end'])})"
    usual, *others = stretch["codecs"] or [{"codec": "lost"}]
    exceptions = "; ".join(f"{one['codec']} for {quote_names(one['names'])}" for one in others)
    return f"{place}: {usual['codec']}" + (f", but {exceptions}" if others else "")


def _noise_rows(
    summary: "StreamSummary", fields: dict[str, Any], units: str
) -> Iterator[tuple[str, list[str]]]:
    from ..formats.internal import counted

    for key, title in _LEVELS.items():
        if fields[key]:
            yield title, [f"{fields[key]['median']:.4g}{units} (median)"]
    if increase := fields["noise_increase"]:
        spread = f"{increase['median']:.2%} (median), {increase['p95']:.2%} (95th percentile)"
        yield "noise increase", [spread]
    if lacking := fields["samples_without_floor"]:
        share = f"{lacking:,} of {summary.receipts.live_samples:,} lossy samples"
        yield "no floor", [f"{share} are in format version 1:", NO_FLOOR]
    yield "worst detectors", _receipt_lines(fields["worst"])
    if (rescued := fields["rescued"])["detectors"]:
        where = f"{counted(rescued['detectors'], 'detector')} in "
        where += counted(rescued["frames"], "frame")
        yield "rescued", [f"{where} left the fixed rate for the lattice coder"]
    if over := fields["over_promise"]:
        by_name = {receipt["name"]: receipt for receipt in fields["receipts"]}
        line = "{name}  {noise_increase:.2%}, promised at most {promise:.2%}"
        yield "over promise", [line.format(**by_name[name]) for name in over]
        yield "remedy", [f"compress the originals again: {summary.receipts.remedy}"]


def _receipt_lines(receipts: list[dict[str, Any]]) -> list[str]:
    width = max((len(receipt["name"]) for receipt in receipts), default=0)
    lines = []
    for receipt in receipts:
        levels = "σ {sigma:.4g}, white {white:.4g}, error {error:.4g}"
        if receipt["floor"] is not None:
            levels += ", floor {floor:.4g}"
        line = "{name:<{width}}  {noise_increase:6.2%}  " + levels
        lines.append(line.format(**receipt, width=width))
    return lines
