"""From the telescope to the archive: producer, uplink, spool, link, ground and subscriber."""

from ._errors import ServiceError
from ._producer import Producer
from ._subscriber import Missed, Subscriber

__all__ = ["Missed", "Producer", "ServiceError", "Subscriber"]
