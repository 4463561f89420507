"""Options that say how to read a recording. Each is a keyword of `formats.open` or `Archive`."""

from typing import Annotated

import typer

Signal = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The dataset, key or columns to read, if the file has several."
    ),
]
Rate = Annotated[
    float | None, typer.Option(metavar="HZ", help="The sample rate, if the file does not say.")
]
TimeAxis = Annotated[
    int | None,
    typer.Option(metavar="0|1", help="The axis of a 2-D array along which time runs."),
]
Time = Annotated[
    str | None, typer.Option(metavar="NAME", help="The time column, if there are several.")
]

Stream = Annotated[
    str | None, typer.Option(metavar="NAME", help="The stream, if the archive has several.")
]
Start = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="From this time: ISO 8601 (UTC) or Unix seconds."),
]
Stop = Annotated[str | None, typer.Option(metavar="TIME", help="Up to, but without, this time.")]
Threads = Annotated[int, typer.Option(metavar="N", help="Threads for each file's frames.")]
