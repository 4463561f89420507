"""From the telescope to the archive: producer, uplink, spool, link, ground and subscriber."""

from ._clients.producer import Producer
from ._clients.subscriber import Missed, Subscriber
from ._common.errors import ServiceError

__all__ = ["Missed", "Producer", "ServiceError", "Subscriber"]
