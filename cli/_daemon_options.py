"""Options that the two daemons share. None means that the environment or the file decides."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[
    Path | None, typer.Option(metavar="FILE.toml", help="Read settings from this file.")
]
Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="This daemon's secret key, from keygen.")
]
Metrics = Annotated[
    str | None,
    typer.Option(
        metavar="[HOST:]PORT",
        help="Serve a status page and Prometheus metrics. HOST defaults to loopback.",
    ),
]


def given_flags(context: typer.Context) -> dict[str, object]:
    """The options on the command line. Each parameter has the name of the setting that it sets."""
    # A switch that was left out is False, and must not override the environment or the file.
    return {
        name: value
        for name, value in context.params.items()
        if name != "config" and value is not None and value is not False
    }
