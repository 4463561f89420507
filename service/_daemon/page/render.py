"""What the page says. All of it goes through `tag`, so no name can be taken for markup."""

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from rich.filesize import decimal

from ....formats.internal import counted, format_time, printable
from ..counters import NoiseMap
from ..status import Status, StreamStatus, duration
from .charts import chart, tag
from .history import Point, quotas_of

HEADERS = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_REFRESH_SECONDS = 30
# The noise increases at which a detector's cell takes the next colour of page.css.
_SHADES = (0.002, 0.005, 0.01, 0.02, 0.05)
# From this many detectors on, the cells are small.
_LARGE_ARRAY = 3000


class Snapshot(NamedTuple):
    """The server's thread reads it, so nothing in it is ever changed."""

    status: Status
    points: Sequence[Point]
    maps: Mapping[str, NoiseMap]


def render_page(snapshot: Snapshot) -> bytes:
    status = snapshot.status
    title = f"todpack {status.role}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", content=_REFRESH_SECONDS, **{"http-equiv": "refresh"}),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"({len(status.alarms)}) {title}" if status.alarms else title),
        tag("style", _style()),
    )
    about = f"{printable(status.folder)}, as of {format_time(status.updated, 'seconds')}"
    body = tag(
        "body",
        tag("header", tag("h1", title), tag("p", about, class_="muted")),
        *_alarms(status),
        tag("div", *_tiles(status), class_="tiles"),
        tag("div", *_charts(status, snapshot.points), class_="charts"),
        *_streams(status, snapshot.maps),
        *_tables(status),
    )
    page = tag("html", head, body, lang="en")
    return f"<!DOCTYPE html>\n{page}".encode(errors="backslashreplace")


@cache
def _style() -> Markup:
    return Markup(files(__package__).joinpath("page.css").read_text("utf-8"))


def _percent(fraction: float) -> str:
    return f"{float(f'{100 * fraction:.3g}'):g}%"


def _size(size: float) -> str:
    return decimal(int(size)).replace(".0 ", " ")


def _alarms(status: Status) -> Iterator[Markup]:
    alarms = dict(status.alarms)
    if not status.is_fresh(time.time()):
        alarms["stalled"] = "this page shows an old state: check the daemon's disk, and restart it"
    for name, text in alarms.items():
        yield tag(
            "p", tag("b", name), " ", printable(text, most=1000), class_="alarm", role="alert"
        )
    if not alarms:
        yield tag("p", "No alarms." if status.state == "running" else "Starting.", class_="well")


def _tiles(status: Status) -> Iterator[Markup]:
    def tile(title: str, value: str, *detail: str) -> Markup:
        return tag("div", tag("span", title), tag("b", value), tag("span", *detail))

    yield tile(
        "Link", status.link, f"{8e-6 * status.link_bytes_per_second:.2f} Mbit/s in the last minute"
    )
    age = f"the oldest {duration(status.backlog_seconds)} old" if status.backlog_seconds else ""
    yield tile("Backlog", _size(status.backlog_bytes), age)
    yield tile(
        "Room",
        _size(status.free_bytes),
        "in the spool" if status.role == "uplink" else "in the archive",
    )
    if quotas := quotas_of(status):
        volume, quota = sum(one.volume for one in quotas), sum(one.bytes for one in quotas)
        window = duration(max(one.window for one in quotas))
        yield tile(
            "Quota", f"{volume / max(quota, 1):.1%}", f"of {_size(quota)} in the last {window}"
        )
        worst = max(quotas, key=lambda one: one.noise)
        yield tile(
            "Noise level", _percent(worst.noise), f"the ceiling is {_percent(worst.ceiling)}"
        )
    if keep := status.keep:
        reach = []
        if keep.since is not None:
            reach = ["back to ", tag("time", format_time(keep.since, "seconds"))]
        yield tile("Kept", _size(keep.bytes), *reach)


def _charts(status: Status, points: Sequence[Point]) -> Iterator[Markup]:
    times = [one.time for one in points]

    def column(name: str) -> list[float | None]:
        return [getattr(one, name) for one in points]

    window = duration(max((one.window for one in quotas_of(status)), default=86_400))
    yield chart("Backlog", times, {"backlog": ("main", column("backlog"))}, _size)
    volumes = {"sent": ("main", column("volume")), "quota": ("limit", column("quota"))}
    yield chart(f"Volume in {window}", times, volumes, _size)
    styles = {"worst": "second", "median": "main", "level": "limit"}
    noises = {name: (style, column(name)) for name, style in styles.items()}
    yield chart("Noise increase", times, noises, _percent, is_logarithmic=True)


def _streams(status: Status, maps: Mapping[str, NoiseMap]) -> Iterator[Markup]:
    yield tag("h2", "Noise receipts of each stream's latest span")
    texts = [
        "no loss",
        f"under {_percent(_SHADES[0])}",
        *(f"from {_percent(edge)}" for edge in _SHADES),
    ]
    keys = {f"c{index}": text for index, text in enumerate(texts)} | {"over": "over its promise"}
    yield tag(
        "p",
        *(tag("span", tag("i", class_=key), text) for key, text in keys.items()),
        class_="legend",
    )
    for name, stream in status.streams.items():
        parts = [tag("h3", printable(name)), tag("p", _about(stream), class_="muted")]
        if name in maps:
            parts.append(_detector_map(maps[name]))
        if stream.worst:
            parts.append(tag("p", f"Worst: {', '.join(map(str, stream.worst))}", class_="muted"))
        yield tag("section", *parts)


def _about(stream: StreamStatus) -> str:
    heard = f"heard {duration(stream.silent_seconds)} ago"
    if not stream.samples:
        return (
            "attachments only" if stream.attachment_bytes else f"no span since the start, {heard}"
        )
    shape = f"{counted(stream.detectors, 'detector')}, {stream.codec}"
    gaps = counted(stream.gaps, "gap")
    return f"{shape}, {stream.bits_per_sample:.2f} bits a sample, {gaps}, {heard}"


def _detector_map(noise: NoiseMap) -> Markup:
    """A cell for each detector, in the order of their rows."""
    shades = np.digitize(noise.increases, _SHADES) + (noise.increases > 0)
    cells = (
        tag(
            "i",
            class_="over" if increase > noise.promise else f"c{shade}",
            title=f"{printable(label)}: {increase:.2%}",
        )
        for label, increase, shade in zip(
            noise.labels, noise.increases.tolist(), shades, strict=True
        )
    )
    return tag("div", *cells, class_="map dense" if len(shades) >= _LARGE_ARRAY else "map")


def _tables(status: Status) -> Iterator[Markup]:
    uplinks = [
        (
            name,
            f"{duration(one.silent_seconds)} ago",
            _size(one.backlog_bytes),
            ", ".join(one.alarms) or "none",
        )
        for name, one in status.uplinks.items()
    ]
    yield from _table("Uplinks", ("name", "heard", "backlog", "alarms"), uplinks)
    requests = [
        (one.id, format_time(one.made, "seconds"), one.wanted, one.state, one.reason)
        for one in status.requests[::-1]
    ]
    yield from _table("Requests", ("id", "made", "for", "state", ""), requests)


def _table(title: str, columns: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[Markup]:
    if rows:
        head = tag("tr", *(tag("th", text) for text in columns))
        body = (tag("tr", *(tag("td", text) for text in row)) for row in rows)
        yield from (tag("h2", title), tag("div", tag("table", head, *body), class_="scroll"))
