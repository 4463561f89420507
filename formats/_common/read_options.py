"""What a user can say about a file that the file does not say itself."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...codec import InputError

_LISTED = 20


@dataclass(frozen=True)
class Request:
    signal: str | None = None
    rate: float | None = None
    time_axis: int | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        if self.rate is not None and not (math.isfinite(self.rate) and self.rate > 0):
            raise InputError(f"--rate must be a positive number of Hz, not {self.rate}")
        if self.time_axis not in (None, 0, 1):
            raise InputError(f"--time-axis must be 0 or 1, not {self.time_axis}")

    def refuse_layout(self, kind: str) -> None:
        """For formats that fix their own orientation and times."""
        for flag, value in (("--time-axis", self.time_axis), ("--time", self.time)):
            if value is not None:
                raise InputError(f"{kind} states its own orientation and times: drop {flag}")


def menu(flag: str, choices: Mapping[str, str]) -> str:
    """Lines that can be pasted into a command, each followed by what it would choose."""
    quoted = {f"{flag} {name!r}": about for name, about in list(choices.items())[:_LISTED]}
    width = max(map(len, quoted), default=0)
    lines = [f"\n  {option:<{width}}   {about}".rstrip() for option, about in quoted.items()]
    if len(choices) > _LISTED:
        lines.append(f"\n  and {len(choices) - _LISTED} more")
    return "".join(lines)


def some(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:6]))
    return shown if len(names) <= 6 else f"{shown} and {len(names) - 6} more"
