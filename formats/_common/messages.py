"""Names, counts and choices: their order, and how errors and notices show them."""

import re
from collections.abc import Mapping, Sequence

_LISTED = 20


def format_choices(flag: str, choices: Mapping[str, str]) -> str:
    """Lines that can be pasted into a command, each followed by what it would choose."""
    quoted = {f"{flag} {name!r}": about for name, about in list(choices.items())[:_LISTED]}
    width = max(map(len, quoted), default=0)
    lines = [f"\n  {option:<{width}}   {about}".rstrip() for option, about in quoted.items()]
    if len(choices) > _LISTED:
        lines.append(f"\n  and {len(choices) - _LISTED} more")
    return "".join(lines)


def quote_names(names: Sequence[str], most: int = 6) -> str:
    """The first few, and a count of the rest."""
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str, most: int | None = 300) -> str:
    """Others' text with control characters spelled out, so that it cannot steer a terminal."""
    if not (text := text[:most]).isprintable():
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text[:most]


def natural_key(name: str) -> list[tuple[str, int]]:
    """Sorts ch2 before ch10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d{0,40})", name)]


def natural_order(names: Sequence[str]) -> list[int]:
    """The places of names in their own order, unless that is only the alphabet's."""
    places = range(len(names))
    if list(names) != sorted(names):
        return list(places)
    return sorted(places, key=lambda place: natural_key(names[place]))
