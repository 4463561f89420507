"""What todpack's other packages may use of this one. It is not public, and may change."""

from collections.abc import Mapping
from pathlib import Path

from ._clients.playback import Playback, PlaybackResult, parse_speed
from ._common.keys import generate_keys
from ._daemon.memory import forget
from ._daemon.status import Status, read_status, running_folders
from ._ground.requests.make import cancel_request, make_request
from ._ground.requests.records import status_with_requests

__all__ = [
    "Playback",
    "PlaybackResult",
    "Status",
    "cancel_request",
    "forget",
    "generate_keys",
    "make_request",
    "parse_speed",
    "read_status",
    "run_ground",
    "run_uplink",
    "running_folders",
    "status_with_requests",
]

# The daemons are imported only to be run, so that `todpack status` does not wait for them.


def run_uplink(config_file: Path | None, flags: Mapping[str, object]) -> None:
    """Until SIGTERM or SIGINT. `flags` override the environment, which overrides the file."""
    from ._daemon.config import UplinkConfig
    from ._uplink.daemon import Uplink

    Uplink(UplinkConfig.load(config_file, flags)).run()


def run_ground(config_file: Path | None, flags: Mapping[str, object]) -> None:
    """Until SIGTERM or SIGINT. `flags` override the environment, which overrides the file."""
    from ._daemon.config import GroundConfig
    from ._ground.daemon import Ground

    Ground(GroundConfig.load(config_file, flags)).run()
