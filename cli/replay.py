"""todpack replay"""

from pathlib import Path
from typing import Annotated

import typer

from ._console import note
from ._options import Band, Force, Json, Rate, Signal, Time, TimeAxis, Window


def replay(
    context: typer.Context,
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Recordings, folders or globs.")
    ],
    bits: Annotated[
        list[int] | None,
        typer.Option(metavar="N", help="Try Lloyd-Max with these bits a sample. Repeatable."),
    ] = None,
    plain: Annotated[
        bool, typer.Option("--plain", help="Try --bits with the quantiser alone.")
    ] = False,
    max_noise: Annotated[
        list[str] | None, typer.Option(metavar="1%", help="Try this noise budget. Repeatable.")
    ] = None,
    lossless: Annotated[bool, typer.Option("--lossless", help="Try the lossless codec.")] = False,
    window: Window = None,
    band: Band = None,
    no_side_channels: Annotated[
        bool,
        typer.Option("--no-side-channels", help="Take the times, but not pointing and the like."),
    ] = False,
    no_peers: Annotated[
        bool, typer.Option("--no-peers", help="Leave out other compressors, which take longest.")
    ] = False,
    quota: Annotated[
        str | None, typer.Option(metavar="150GB/day", help="Name the best setting that fits.")
    ] = None,
    detectors: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Scale GB a day to this many live detectors."),
    ] = None,
    json: Json = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write a page with plots.")
    ] = None,
    force: Force = False,
    jobs: Annotated[int, typer.Option(metavar="N", help="Replay this many files at once.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Replay on this Dask cluster.")
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="Measure nothing: stream into a running uplink."),
    ] = None,
    speed: Annotated[
        str, typer.Option(metavar="real|full|N", help="With --to: the pace; N is N times real.")
    ] = "full",
    stream: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="With --to: the stream's name. Default: the file's."),
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="With --to: the wait for the uplink.")
    ] = 90,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --to: our secret key.")
    ] = None,
    uplink_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --to: the uplink's public key.")
    ] = None,
    signal: Signal = None,
    rate: Rate = None,
    time_axis: TimeAxis = None,
    time: Time = None,
) -> None:
    """Measure what each codec setting would save and cost on recordings.

    With no --bits, --max-noise or --lossless, a range of settings is tried.
    """
    from ..formats.internal import ReadOptions, find_recordings, passed_over

    _refuse_idle_options(context)
    found = find_recordings(files)
    paths = found.recordings
    for notice in passed_over(found.others):
        note(notice)
    source = {"signal": signal, "rate": rate, "time_axis": time_axis, "time": time}
    # Checked here, so that a bad option is one error and not one for each file.
    ReadOptions(signal=signal, rate=rate, time_axis=time_axis, time=time)
    if to is not None:
        from ..service.internal import Playback, parse_speed
        from ._replay_to import send_files

        playback = Playback(
            to,
            stream=stream,
            speed=parse_speed(speed),
            side_channels=not no_side_channels,
            timeout=timeout,
            key=key,
            server_key=uplink_key,
        )
        raise typer.Exit(0 if send_files(paths, source, playback) else 1)

    from ..formats.internal import parse_quota
    from ..validation.internal import ReplayConfig, settings_to_try
    from ._replay_output import ReplayOutput, replay_and_print

    allowance = None if quota is None else parse_quota(quota) / 1e9
    settings = settings_to_try(
        bits=bits or [],
        plain=plain,
        budgets=max_noise or [],
        lossless=lossless,
        window=window,
        band=band,
        for_quota=quota is not None,
    )
    config = ReplayConfig(
        settings=settings,
        source=source,
        side_channels=not no_side_channels,
        peers=not no_peers,
        needs_rate=quota is not None,
    )
    output = ReplayOutput(
        quota=allowance, detectors=detectors, json=json, report=report, force=force
    )
    raise typer.Exit(0 if replay_and_print(config, paths, output, jobs, scheduler) else 1)


def _refuse_idle_options(context: typer.Context) -> None:
    """An option that would do nothing is a misunderstanding, such as --bits with --to."""
    from ..codec import InputError

    feeding = {"to", "speed", "stream", "timeout", "key", "uplink_key"}
    given = {
        option.name: option.opts[0]
        for option in context.command.params
        if option.name
        not in {"files", "signal", "rate", "time_axis", "time", "no_side_channels", None}
        and context.params[option.name or ""] not in (option.default, None, (), [])
    }
    for name, flag in given.items():
        if "to" in given and name not in feeding:
            raise InputError(
                f"--to only sends the samples, and the uplink chooses the codec: drop {flag}"
            )
        if "to" not in given and name in feeding:
            raise InputError(f"{flag} is for streaming into an uplink: add --to ENDPOINT")
