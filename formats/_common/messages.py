"""Lists of names and choices, as errors and notices show them."""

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


def quote_names(names: Sequence[str]) -> str:
    """The first six, and a count of the rest."""
    shown = ", ".join(map(repr, names[:6]))
    return shown if len(names) <= 6 else f"{shown} and {len(names) - 6} more"
