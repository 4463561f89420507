"""todpack uplink"""

from pathlib import Path
from typing import Annotated

import typer

from ._daemon_options import Config, Key, Metrics, given_flags
from ._options import Band, Bits, Lossless, MaxNoise, Plain, Window


def uplink(
    context: typer.Context,
    ingest: Annotated[
        str | None,
        typer.Option(
            metavar="ENDPOINT", help="Listen here for producers. Default: tcp://127.0.0.1:5555."
        ),
    ] = None,
    ground: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Where the ground listens.")
    ] = None,
    spool: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep data here until the ground has it.")
    ] = None,
    pickup: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Hand over files here, in place of --ground.")
    ] = None,
    spool_limit: Annotated[
        str | None, typer.Option(metavar="500GB", help="Hold producers back at this size.")
    ] = None,
    link_rate: Annotated[
        str | None, typer.Option(metavar="50Mbit/s", help="Send no faster than this.")
    ] = None,
    quota: Annotated[
        str | None,
        typer.Option(
            metavar="80GB/day",
            help="Send no more than this, at the lowest noise that fits. --max-noise is then the "
            "ceiling, 10% unless given.",
        ),
    ] = None,
    keep: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Also keep every sample exactly, for request and merge."),
    ] = None,
    keep_limit: Annotated[
        str | None, typer.Option(metavar="20TB", help="Remove the oldest kept data at this size.")
    ] = None,
    bits: Bits = None,
    plain: Plain = False,
    max_noise: MaxNoise = None,
    lossless: Lossless = False,
    window: Window = None,
    band: Band = None,
    frame_samples: Annotated[
        int | None,
        typer.Option(metavar="N", help="Shorter frames arrive sooner, and cost more bits."),
    ] = None,
    stream: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=CODEC",
            help="Some streams' codec, as in 'hk*=lossless' or w1=budget-1%. Repeatable.",
        ),
    ] = None,
    threads: Annotated[
        int | None, typer.Option(metavar="N", help="Threads that compress. Default: 2.")
    ] = None,
    key: Key = None,
    ground_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The ground's public key.")
    ] = None,
    allow: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Admit only producers whose public keys are here."),
    ] = None,
    insecure: Annotated[
        bool,
        typer.Option(
            "--insecure",
            help="Without keys, listen beyond loopback, where anyone gets in, and accept an "
            "unencrypted link to the ground.",
        ),
    ] = False,
    metrics: Metrics = None,
    config: Config = None,
) -> None:
    """Take samples from producers, compress them, and carry them to the ground.

    Each option is also a key of the --config file, and a variable such as TODPACK_UPLINK_SPOOL.
    There, --stream is the table `streams`.
    """
    from ..codec import InputError
    from ..service.internal import run_uplink

    pairs = [text.rpartition("=") for text in stream or []]
    if not all(name for name, _, _ in pairs):
        raise InputError("--stream lacks a name or a codec: write it like 'hk*=lossless'")
    flags = given_flags(context)
    if flags.pop("stream", None):
        flags["streams"] = {name: label for name, _, label in pairs}
    run_uplink(config, flags)
