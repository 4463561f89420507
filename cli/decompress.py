"""todpack decompress"""

from pathlib import Path
from typing import Annotated

import typer

from . import _options
from ._console import note, one_line, progress, shape


def decompress(
    source: Annotated[
        Path, typer.Argument(metavar="FILE.tpk|ARCHIVE", help="The ground may be running.")
    ],
    output: Annotated[
        Path, typer.Argument(metavar="OUT", help="An .npz, .npy, .h5, .g3 or .g3.gz file.")
    ],
    stream: _options.Stream = None,
    detectors: Annotated[
        list[str] | None,
        typer.Option(metavar="LIST", help="Names, patterns, numbers or ranges: 'w1_*,5,10:20'."),
    ] = None,
    start: _options.Start = None,
    stop: _options.Stop = None,
    samples: Annotated[
        str | None, typer.Option(metavar="FIRST:STOP", help="A range of the stored samples.")
    ] = None,
    salvage: Annotated[
        bool, typer.Option("--salvage", help="Write what is intact, and list what is damaged.")
    ] = False,
    threads: _options.Threads = 1,
    force: _options.Force = False,
) -> None:
    """Decode a .tpk file or the ground's archive, or a part of one."""
    from ..formats import Archive
    from ..formats.internal import export, output_format, parse_range

    output_format(output, force)
    archive = Archive(
        source,
        stream=stream,
        detectors=detectors or None,
        start=start,
        stop=stop,
        samples=None if samples is None else parse_range(samples),
        salvage=salvage,
        threads=threads,
    )
    with archive, progress() as advance:
        notices = export(archive, output, force, advance)
    for notice in (*archive.notices, *notices):
        note(notice)
    print(one_line(f"{output}: {shape(*archive.shape)}"))
