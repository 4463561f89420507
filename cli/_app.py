"""The command table, and the one place where errors become messages and exit codes."""

import io
import sys
from importlib import import_module
from typing import Annotated

import typer

COMMANDS = (
    "demo",
    "compress",
    "decompress",
    "info",
    "replay",
    "validate",
    "uplink",
    "ground",
    "status",
    "request",
    "merge",
    "keygen",
)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in COMMANDS:
    app.command(_name)(getattr(import_module(f"{__package__}.{_name}"), _name))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"todpack {version('todpack')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Carry a telescope's detector data over a satellite link in about three bits a sample."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # σ and detectors' names must not crash a command in an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="todpack")
    except Exception as error:
        from ..codec import TodpackError

        if not isinstance(error, TodpackError | OSError | MemoryError):
            raise
        sys.exit(f"todpack: error: {str(error) or 'out of memory'}")
