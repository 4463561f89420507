"""How the commands on files speak: notices, progress and figures."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def printable(text: object) -> str:
    """A name from a file must not move the cursor, nor fail to print."""
    encoding = sys.stdout.encoding or "ascii"
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def warn(kind: str, text: str) -> None:
    lines = "\n".join(map(printable, text.split("\n")))
    print(f"todpack: {kind}: {lines}", file=sys.stderr)


@contextmanager
def progress(title: str) -> Iterator[Callable[[int, int | None], None]]:
    """A bar on a terminal, and nothing elsewhere. Call the result with (advance, total)."""
    if not sys.stderr.isatty():
        yield lambda advance, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(title, total=None)
        yield lambda advance, total: bar.update(task, advance=advance, total=total)


def size(count: int) -> str:
    from rich.filesize import decimal

    return decimal(count)


def cost(facts: dict[str, Any]) -> str:
    """A compressed stream's size, in the terms that the link is planned in."""
    parts = [size(facts["bytes"])]
    if bits := facts["bits_per_sample"]:
        parts.append(f"{bits:.2f} bits a sample")
        if (share := facts["channel_bytes"] / facts["bytes"]) > 0.005:
            parts[-1] += f" ({bits * (1 - share):.2f} without the side channels)"
    if facts["ratio"]:
        parts.append(f"ratio {facts['ratio']:.1f}")
    return ", ".join(parts)
