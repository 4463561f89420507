"""What a replay tries on every file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ... import formats
from ...codec import Settings
from ...codec.internal import DEFAULT_BAND, DEFAULT_WINDOW, parse_noise

_BITS = (1, 2, 3, 4)
_BUDGETS = ("10%", "1%", "0.1%")
_FINE_BUDGETS = ("10%", "5%", "2%", "1%", "0.5%", "0.2%", "0.1%")


@dataclass(frozen=True)
class ReplayConfig:
    """What to do with every file. `source` holds the keywords of `formats.open`."""

    settings: tuple[Settings, ...]
    source: dict[str, Any] = field(default_factory=dict)
    side_channels: bool = True
    peers: bool = True
    needs_rate: bool = False
    # Where the user's relative paths start. A cluster's workers have another working directory.
    folder: Path = field(default_factory=Path.cwd)

    def open(self, path: Path) -> formats.Recording:
        return formats.open(
            path if Path.cwd() == self.folder else self.folder / path, **self.source
        )


def settings_to_try(
    *,
    bits: Sequence[int] = (),
    plain: bool = False,
    budgets: Sequence[str] = (),
    lossless: bool = False,
    window: int | None = None,
    band: tuple[float, float] | None = None,
    for_quota: bool = False,
) -> tuple[Settings, ...]:
    """The settings named, each once; or a range of them if none is, with more budgets for a quota.

    `budgets` are as a user types them. `plain` applies to `bits`, and alone means 3 bits.
    """
    make = partial(
        Settings, window=DEFAULT_WINDOW if window is None else window, band=band or DEFAULT_BAND
    )
    if bits or plain:
        chosen = [make(bits=n, plain=plain) for n in bits or [3]]
    elif budgets or lossless:
        chosen = []
    else:
        chosen = [make(bits=3, plain=True), *(make(bits=n) for n in _BITS)]
        budgets, lossless = _FINE_BUDGETS if for_quota else _BUDGETS, True
    chosen += [make(max_noise=parse_noise(budget)) for budget in budgets]
    if lossless:
        chosen.append(make(lossless=True))
    return tuple({settings.label: settings for settings in chosen}.values())
