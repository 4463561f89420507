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
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Listen beyond loopback without keys: anyone gets in.")
]
Metrics = Annotated[
    str | None,
    typer.Option(
        metavar="[HOST:]PORT", help="Serve Prometheus metrics. HOST defaults to loopback."
    ),
]
