"""todpack request"""

from pathlib import Path
from typing import Annotated

import typer

from . import _options
from ._console import note, one_line


def request(
    archive: Annotated[
        Path, typer.Argument(metavar="ARCHIVE", help="The ground's. It need not be running.")
    ],
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="The stream. Default: every one.")
    ] = None,
    detectors: _options.Detectors = None,
    start: _options.Start = None,
    stop: _options.Stop = None,
    samples: _options.Samples = None,
    lossless: Annotated[
        bool, typer.Option("--lossless", help="Ask for every sample exactly. This is the default.")
    ] = False,
    max_noise: Annotated[
        str | None,
        typer.Option(
            metavar="0.1%", help="Ask for this noise budget instead. Lossless streams stay exact."
        ),
    ] = None,
    cancel: Annotated[
        str | None, typer.Option(metavar="ID", help="Stop a request that is waiting.")
    ] = None,
) -> None:
    """Ask an uplink to send data again from the copy that it keeps.

    The request waits for the next pass. `todpack status ARCHIVE` shows what has become of it.
    """
    from ..codec import InputError
    from ..formats.internal import parse_range
    from ..service.internal import cancel_request, make_request

    if cancel is not None:
        if any((stream, detectors, start, stop, samples, lossless, max_noise)):
            raise InputError("--cancel takes no choices: give it alone")
        cancel_request(archive, cancel)
        print(one_line(f"request {cancel} will be cancelled at the next pass"))
        return
    settings = _options.codec_settings(None, False, max_noise, lossless)
    made, notices = make_request(
        archive,
        stream=stream,
        detectors=detectors or (),
        start=start,
        stop=stop,
        samples=None if samples is None else parse_range(samples),
        max_noise=settings.max_noise,
    )
    for notice in notices:
        note(notice)
    print(one_line(f"request {made.id}, {made.state}: {made.wanted}"))
    if made.reason:
        print(one_line(f"  {made.reason}"))
