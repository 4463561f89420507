"""The messages between an uplink and the ground: a checksum, a line of JSON, then any bytes."""

import zlib
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from ...codec.internal import Bytes
from .._common.errors import MessageError, explain
from .ingest_messages import Count, Session

MAX_CHUNK = 64 << 10
MAX_LINK_MESSAGE = 1 << 20

Text = Annotated[str, Field(max_length=500)]


class _LinkFields(BaseModel):
    # Unknown fields pass, so that the two ends need not be upgraded on the same day.
    model_config = ConfigDict(strict=True, frozen=True)
    session: Session


class LinkChunk(_LinkFields):
    """The outbox's bytes from `offset` on follow this header."""

    type: Literal["chunk"]
    offset: Count


class LinkProbe(_LinkFields):
    """The heartbeat. The outbox holds the bytes from `stored` to `end`; both lie between parts."""

    type: Literal["probe"]
    todpack: Literal[1]
    number: Count
    stored: Count
    sent: Count
    end: Count
    name: Text = ""
    alarms: Annotated[list[Text], Field(max_length=20)] = []


class LinkAck(_LinkFields):
    """Bytes before `received` have arrived; those before `stored` are synced in the archive.

    In answer to a probe, it has the probe's number, and says if bytes before it were lost.
    """

    type: Literal["ack"]
    received: Count
    stored: Count
    probe: Count | None = None
    lost: bool = False
    busy: Text | None = None
    damaged: Count = 0


LinkMessage = LinkChunk | LinkProbe | LinkAck
_MESSAGE: TypeAdapter[LinkMessage] = TypeAdapter(
    Annotated[LinkMessage, Field(discriminator="type")]
)


def pack_message(message: LinkMessage, payload: bytes = b"") -> bytes:
    body = message.model_dump_json(exclude_defaults=True).encode() + b"\n" + payload
    return zlib.crc32(body).to_bytes(4, "little") + body


def read_message(message: Bytes) -> tuple[LinkMessage, bytes]:
    # TCP's own checksum is weak, and a wrong offset could free what was never stored.
    if zlib.crc32(message[4:]).to_bytes(4, "little") != message[:4]:
        raise MessageError(
            "the message is damaged, or not an uplink's: a producer belongs on an uplink's "
            "--ingest, and a subscriber on --publish"
        )
    header, _, payload = bytes(message[4:]).partition(b"\n")
    try:
        return _MESSAGE.validate_json(header), payload
    except ValidationError as error:
        raise MessageError(
            f"the message is invalid ({explain(error)[:300]}): upgrade the older todpack"
        ) from None
