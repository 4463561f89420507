"""Options that several commands share."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from ..codec import Settings

# Which codec: the keywords of `codec.Settings`.
Bits = Annotated[
    int | None, typer.Option(metavar="N", help="Lloyd-Max bits a sample, 1 to 8. Default: 3.")
]
Plain = Annotated[
    bool,
    typer.Option("--plain", help="The quantiser alone: no prediction, shared modes or escapes."),
]
MaxNoise = Annotated[
    str | None,
    typer.Option(metavar="1%", help="Use the fewest bits that raise the noise by at most this."),
]
Lossless = Annotated[bool, typer.Option("--lossless", help="Keep every sample exactly.")]
Window = Annotated[
    int | None, typer.Option(metavar="SAMPLES", help="Length of the running window for σ.")
]
Band = Annotated[
    tuple[float, float] | None,
    typer.Option(
        metavar="LOW HIGH",
        help="Your science band, as fractions of the rate: the noise is kept low only there. "
        "Default: the noise floor is sought from 0.004 to 0.25, and the white level measured "
        "from 0.1 to 0.25.",
    ),
]

# Output.
Force = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of a table.")]

# How to read a recording: the keywords of `formats.open`.
Signal = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="The dataset, key or columns to read, if the file has several: 'a,b' or '*/DATA' "
        "takes more than one.",
    ),
]
Rate = Annotated[
    float | None, typer.Option(metavar="HZ", help="The sample rate, if the file does not say.")
]
TimeAxis = Annotated[
    int | None,
    typer.Option(metavar="N", help="The axis along which time runs, counted from 0."),
]
Time = Annotated[
    str | None, typer.Option(metavar="NAME", help="The time column, if there are several.")
]

# What to read of an archive, and with how many threads.
Stream = Annotated[
    str | None, typer.Option(metavar="NAME", help="The stream, if the archive has several.")
]
Detectors = Annotated[
    list[str] | None,
    typer.Option(metavar="LIST", help="Names, patterns, numbers or ranges: 'w1_*,5,10:20'."),
]
Samples = Annotated[
    str | None, typer.Option(metavar="FIRST:STOP", help="A range of the stored samples.")
]
Start = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="From this time: ISO 8601 (UTC) or Unix seconds."),
]
Stop = Annotated[str | None, typer.Option(metavar="TIME", help="Up to, but without, this time.")]
Threads = Annotated[int, typer.Option(metavar="N", help="Threads for each file's frames.")]


def codec_settings(
    bits: int | None,
    plain: bool,
    max_noise: str | None,
    lossless: bool,
    window: int | None = None,
    band: tuple[float, float] | None = None,
) -> "Settings":
    from ..codec import Settings
    from ..codec.internal import DEFAULT_BAND, DEFAULT_WINDOW, parse_noise

    return Settings(
        bits=bits,
        plain=plain,
        max_noise=None if max_noise is None else parse_noise(max_noise),
        lossless=lossless,
        window=DEFAULT_WINDOW if window is None else window,
        band=band or DEFAULT_BAND,
    )
