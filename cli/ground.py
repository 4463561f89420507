"""todpack ground"""

from pathlib import Path
from typing import Annotated

import typer

from ._daemon_options import Config, Key, Metrics, given_flags


def ground(
    context: typer.Context,
    listen: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Listen here for uplinks.")
    ] = None,
    archive: Annotated[Path | None, typer.Option(metavar="DIR", help="Store frames here.")] = None,
    publish: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="Offer decoded blocks to subscribers.")
    ] = None,
    inbox: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Take an uplink's --pickup files from here.")
    ] = None,
    key: Key = None,
    allow: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Admit only uplinks whose public keys are here."),
    ] = None,
    allow_subscribers: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Admit only subscribers whose public keys are here."),
    ] = None,
    insecure: Annotated[
        bool,
        typer.Option("--insecure", help="Listen beyond loopback without keys: anyone gets in."),
    ] = False,
    metrics: Metrics = None,
    config: Config = None,
) -> None:
    """Archive what uplinks send, and publish it decoded.

    Each option is also a key of the --config file, and a variable such as TODPACK_GROUND_ARCHIVE.
    """
    from ..service.internal import run_ground

    run_ground(config, given_flags(context))
