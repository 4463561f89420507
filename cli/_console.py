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


def one_line(text: str) -> str:
    # As in all of this package, imports wait, so that --help does not load numpy.
    from ..formats.internal import printable

    return printable(text, most=None)


def several_lines(text: str) -> str:
    return "\n".join(map(one_line, text.split("\n")))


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
            bar.update(task, total=total, completed=share, description=one_line(text))

        yield advance


def _log_lines() -> Advance:
    due = time.monotonic() + _LOG_SECONDS

    def advance(share: float | None, text: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_SECONDS
            done = "" if share is None else f"{share:.0%} "
            print(done + one_line(text), file=sys.stderr, flush=True)

    return advance


def report_failure(path: Path, reason: str) -> None:
    """Say that one file of several failed, while the others go on."""
    named = reason if str(path) in reason else f"{path}: {reason}"
    print(several_lines(f"todpack: error: {named}"), file=sys.stderr)


def note(text: str) -> None:
    print(one_line(f"todpack: note: {text}"), file=sys.stderr)


def shape(detectors: int, samples: int) -> str:
    from ..formats.internal import counted

    return f"{counted(detectors, 'detector')} × {counted(samples, 'sample')}"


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
