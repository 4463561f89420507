"""Elements of the page, and lines over time as SVG."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from markupsafe import Markup, escape

Line = Sequence[float | None]

_WIDTH, _HEIGHT = 420, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 412, 8, 166
# A line is broken where the daemon was away for this share of the chart, and at least this long.
_BREAK_SHARE, _BREAK_SECONDS = 0.02, 30


def tag(name: str, /, *content: str, **attributes: object) -> Markup:
    """Content that is not Markup is escaped. A trailing _ of an attribute's name is dropped."""
    pairs = "".join(f' {key.rstrip("_")}="{escape(one)}"' for key, one in attributes.items())
    inside = Markup().join(content)
    return Markup(f"<{name}{pairs}>" + f"{inside}</{name}>" * (name not in ("meta", "link")))


def chart(
    title: str,
    times: Sequence[float],
    lines: Mapping[str, tuple[str, Line]],
    label: Callable[[float], str],
    is_logarithmic: bool = False,
) -> Markup:
    """`lines` has a style and the values for each name of the legend."""
    lines = {name: line for name, line in lines.items() if any(v is not None for v in line[1])}
    known = [value for _, values in lines.values() for value in values if value is not None]
    if not known:
        return tag(
            "figure", tag("figcaption", tag("b", title)), tag("p", "Nothing yet.", class_="muted")
        )
    ticks = _decades(known) if is_logarithmic else _round_steps(max(known))
    scale: Callable[[float], float] = math.log if is_logarithmic else float
    began, length = times[0], max(times[-1] - times[0], 1)

    def x(moment: float) -> float:
        return round(_LEFT + (_RIGHT - _LEFT) * (moment - began) / length, 1)

    def y(value: float) -> float:
        share = (scale(max(value, ticks[0])) - scale(ticks[0])) / (
            scale(ticks[-1]) - scale(ticks[0])
        )
        return round(_BOTTOM - (_BOTTOM - _TOP) * min(share, 1), 1)

    def path(values: Line) -> Iterator[str]:
        drawn = -math.inf
        for moment, value in zip(times, values, strict=True):
            if value is not None:
                is_joined = moment - drawn < max(_BREAK_SHARE * length, _BREAK_SECONDS)
                yield f"L{x(moment)} {y(value)}" if is_joined else f"M{x(moment)} {y(value)}h0"
            drawn = -math.inf if value is None else moment

    drawing = []
    for tick in ticks:
        drawing.append(tag("path", d=f"M{_LEFT} {y(tick)}H{_RIGHT}", class_="grid"))
        drawing.append(tag("text", label(tick), x=_LEFT - 6, y=y(tick) + 4, class_="end"))
    pattern = "%b %d %H:%M" if length > 3600 else "%H:%M:%S"
    for share, anchor in ((0, "start"), (0.5, "middle"), (1, "end")):
        text = time.strftime(pattern, time.gmtime(moment := began + share * length))
        drawing.append(tag("text", text, x=x(moment), y=_HEIGHT - 6, class_=anchor))
    drawing.extend(
        [tag("path", d="".join(path(v)), class_=f"line {style}") for style, v in lines.values()]
    )
    box = f"0 0 {_WIDTH} {_HEIGHT}"
    svg = tag("svg", *drawing, viewBox=box, role="img", **{"aria-label": title})
    legend = [tag("span", name, class_=f"key {style}") for name, (style, _) in lines.items()]
    return tag("figure", tag("figcaption", tag("b", title), *legend * (len(legend) > 1)), svg)


def _round_steps(most: float) -> list[float]:
    """From 0 to at least `most`, in at most five steps of 1, 2 or 5 times a power of ten."""
    most = max(most, 1000)
    power = 10 ** math.floor(math.log10(most / 5))
    step = next(power * size for size in (1, 2, 5, 10) if 5 * power * size >= most)
    return [step * index for index in range(math.ceil(most / step) + 1)]


def _decades(values: list[float]) -> list[float]:
    low, high = (math.log10(min(max(end, 1e-4), 10)) for end in (min(values), max(values)))
    first = min(math.floor(low), 0)
    return [10.0**power for power in range(first, max(math.ceil(high), first + 1) + 1)]
