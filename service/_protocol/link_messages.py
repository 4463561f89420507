"""The link protocol, which copies an uplink's outbox to the ground as one stream of bytes.

A message is a checksum, a line of JSON, then any bytes. docs/protocol.md lists the fields. Four
offsets into the outbox are all of the state:

    stored <= received <= sent <= end

The uplink (LinkSender) sends chunks from `sent` on, at most a window beyond `received`, and a probe
each second. The ground (LinkReceiver) takes bytes only in order, and each ack says what it has
`received`, and what is `stored`: parsed into spans and synced in the archive. Only `stored` lets
the uplink delete anything.

No timer causes a resend. A probe says what was `sent` before it, and messages keep their order, so
a ground that has received less answers `lost`, and the uplink goes back to `received` (go-back-N).
After a new connection or a `busy` ack, it sends only probes until one is answered without `busy`.

Neither end keeps its session across a restart. The copy begins again at the last `stored` that the
uplink knows, and the archive drops the spans that come twice.
"""

import zlib
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from ...codec.internal import Bytes
from .._common.errors import MessageError, explain
from .ingest_messages import Count, Session
from .requests import LaneName, Tag

# A cut loses the chunk that is under way, so chunks are small; at this size a header adds 0.1%.
MAX_CHUNK = 64 << 10
# A round bound on what a peer can make a socket allocate, well above any chunk or probe.
MAX_LINK_MESSAGE = 1 << 20

Amount = Annotated[float, Field(gt=0, lt=1e9)]
Text = Annotated[str, Field(max_length=500)]


class ProbeQuota(NamedTuple):
    """It travels as a list, in this order, to keep the heartbeat small."""

    bytes: Count
    window: Amount
    volume: Count
    noise: Amount
    ceiling: Amount


class _LinkFields(BaseModel):
    # Unknown fields pass, so that the two ends need not be upgraded on the same day.
    model_config = ConfigDict(strict=True, frozen=True)
    session: Session


class LinkChunk(_LinkFields):
    """The outbox's bytes from `offset` on follow this header."""

    type: Literal["chunk"]
    offset: Count


class LinkProbe(_LinkFields):
    """The heartbeat. The outbox holds the bytes from `stored` to `end`, which are whole spans."""

    type: Literal["probe"]
    todpack: Literal[1]
    number: Count
    stored: Count
    sent: Count
    end: Count
    name: Text = ""
    alarms: Annotated[list[Text], Field(max_length=20)] = []
    lane: LaneName = ""
    others: Count = 0  # the backlog of the other lanes
    quota: ProbeQuota | None = None
    # Only from an uplink that keeps a copy: its spool, this lane's parts, and requests taken.
    spool: Tag | None = None
    parts: Count = 0
    taken: Annotated[list[Tag], Field(max_length=100)] = []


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
    tcp_rmem: Count = 0
    requests: Annotated[list[str], Field(max_length=100)] = []  # each as JSON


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
