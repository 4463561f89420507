"""What commands print: notices, figures, and progress as a bar or as lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Advance = Callable[[float | None, str], None]

NO_FLOOR = "their receipts are against the white level, and can understate the harm"

_LOG_SECONDS = 10  # Between lines of progress, where there is no terminal for a bar.


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def progress() -> Iterator[Advance]:
    """Give a function that takes the share done, or None if unknown, and what is under way."""
    if not sys.stderr.isatty():
        yield _log_lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    doing = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), doing)
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)

        def advance(share: float | None, text: str) -> None:
            total = None if share is None else 1
            bar.update(task, total=total, completed=share, description=printable(text))

        yield advance


def _log_lines() -> Advance:
    due = time.monotonic() + _LOG_SECONDS

    def advance(share: float | None, text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            done = "" if share is None else f"{share:.0%} "
            print(done + printable(text), file=sys.stderr, flush=True)

    return advance


def report_failure(path: Path, reason: str) -> None:
    """Say that one file of several failed, while the others go on."""
    named = reason if str(path) in reason else f"{path}: {reason}"
    print(printable(f"todpack: error: {named}"), file=sys.stderr)


def one_line(text: str) -> str:
    return printable(text.replace("\n", "\\n"))


def note(text: str) -> None:
    print(one_line(f"todpack: note: {text}"), file=sys.stderr)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shape(detectors: int, samples: int) -> str:
    return f"{counted(detectors, 'detector')} × {counted(samples, 'sample')}"


def date(seconds: float) -> str:
    """Unix time to the second, or as it is if that is no date."""
    if not 0 <= seconds < 253e9:
        return f"{seconds:g} s"
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def describe_size(fields: dict[str, Any]) -> str:
    """A stream's size, in the terms that the link is planned in."""
    from rich.filesize import decimal

    parts = [decimal(fields["bytes"])]
    if bits := fields["bits_per_sample"]:
        parts.append(f"{bits:.2f} bits a sample")
        extras = {"channel_bytes": "side channels", "attachment_bytes": "attachments"}
        shares = {text: fields[key] / fields["bytes"] for key, text in extras.items()}
        if large := [text for text, share in shares.items() if share > 0.005]:
            own = bits * (1 - sum(shares[text] for text in large))
            parts[-1] += f" ({own:.2f} without the {' and '.join(large)})"
    if fields["ratio"]:
        parts.append(f"ratio {fields['ratio']:.1f}")
    return ", ".join(parts)
