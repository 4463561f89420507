"""What todpack's other packages may use of this one. It is not public, and may change."""

from ._common.keys import generate_keys
from ._daemon.config import GroundConfig, UplinkConfig
from ._daemon.status import Status, read_status, running_folders
from ._ground.daemon import Ground
from ._uplink.daemon import Uplink

__all__ = [
    "Ground",
    "GroundConfig",
    "Status",
    "Uplink",
    "UplinkConfig",
    "generate_keys",
    "read_status",
    "running_folders",
]
