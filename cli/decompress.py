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
        str,
        typer.Argument(
            metavar="OUT",
            help="An .npz, .npy, .h5, .g3 or .g3.gz file. With --original, a file of the "
            "original's format, or a folder, such as restored/.",
        ),
    ],
    original: Annotated[
        bool,
        typer.Option(
            "--original",
            help="Give back the file that was compressed, with its metadata and types.",
        ),
    ] = False,
    stream: _options.Stream = None,
    detectors: _options.Detectors = None,
    start: _options.Start = None,
    stop: _options.Stop = None,
    samples: _options.Samples = None,
    salvage: Annotated[
        bool, typer.Option("--salvage", help="Write what is intact, and list what is damaged.")
    ] = False,
    threads: _options.Threads = 1,
    force: _options.Force = False,
) -> None:
    """Decode a .tpk file or the ground's archive, or a part of one."""
    from ..codec import InputError
    from ..formats import Archive
    from ..formats.internal import export, output_format, parse_range, restore

    if original:
        if detectors or samples is not None or salvage:
            raise InputError(
                "--original gives whole recordings: drop it, or drop --detectors, --samples and "
                "--salvage"
            )
        with progress() as advance:
            for one in restore(
                source,
                output,
                stream=stream,
                start=start,
                stop=stop,
                force=force,
                threads=threads,
                progress=advance,
            ):
                for notice in one.notices:
                    note(notice)
                print(one_line(f"{one.path}: {one.about}"), flush=True)
        return
    path = Path(output)
    output_format(path, force)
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
        notices = export(archive, path, force, advance)
    for notice in (*archive.notices, *notices):
        note(notice)
    print(one_line(f"{path}: {shape(*archive.shape)}"))
