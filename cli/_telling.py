"""How the commands on files word their notices and figures."""

import sys
from typing import Any

from ._progress import printable


def one_line(text: str) -> str:
    return printable(text.replace("\n", "\\n"))


def note(text: str) -> None:
    print(one_line(f"todpack: note: {text}"), file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shape(detectors: int, samples: int) -> str:
    return f"{counted(detectors, 'detector')} × {counted(samples, 'sample')}"


def cost(facts: dict[str, Any]) -> str:
    """A stream's size, in the terms that the link is planned in."""
    from rich.filesize import decimal

    parts = [decimal(facts["bytes"])]
    if bits := facts["bits_per_sample"]:
        parts.append(f"{bits:.2f} bits a sample")
        if (share := facts["channel_bytes"] / facts["bytes"]) > 0.005:
            parts[-1] += f" ({bits * (1 - share):.2f} without the side channels)"
    if facts["ratio"]:
        parts.append(f"ratio {facts['ratio']:.1f}")
    return ", ".join(parts)
