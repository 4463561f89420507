"""The ingest protocol, by which a producer hands samples to an uplink exactly once.

A message is a JSON header, then any arrays. docs/protocol.md lists the fields.

    producer (IngestClient)                  uplink (IngestServer)
    open: the stream, a probe number    -->
                                        <--  ack: next = 0, the probe's number
    data: block 0, data: block 1, ...   -->  appends them to the journal, and syncs
                                        <--  ack: next = 2
    close                               -->
                                        <--  closed

A session is one stream's blocks, numbered from 0. The producer keeps each block until an ack's
`next` has passed it, and may send any number ahead. The uplink takes only the block that it
expects next, so a repeat, or whatever follows a lost block, is dropped: this is go-back-N.

Every recovery is the same. After a silence, an ack with `busy`, or a `reopen` from an uplink that
has restarted, the producer stops and sends `open` again as a probe. It resumes at the `next` of the
ack that bears that probe's number. The journal stores each block's number with its samples, so a
restarted uplink still knows a repeat.
"""

import dataclasses
import json
import zlib
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from ...codec import InputError, Stream
from ...codec.internal import Array, Bytes
from .._common.errors import MessageError, explain

# Limits of version 1 of the protocol, which senders in other languages rely on.
MAX_MESSAGE_SIZE = 16 << 20
MAX_NAME_LENGTH = 200
# Leaves room to add and subtract positions in 64 bits.
POSITION_LIMIT = 1 << 60

Session = Annotated[str, Field(pattern=r"^[0-9A-Za-z_-]{8,64}$")]
Count = Annotated[int, Field(ge=0, lt=1 << 62)]
# Below Count's limit, so that an ack's `next`, which is one more, is still a Count.
BlockNumber = Annotated[int, Field(ge=0, lt=1 << 61)]


class _RequestFields(BaseModel):
    model_config = ConfigDict(
        strict=True, extra="forbid", frozen=True, ser_json_inf_nan="constants"
    )
    todpack: Literal[1]
    session: Session


class OpenRequest(_RequestFields):
    """Describes the stream, and asks where to go on. `sequence` is the oldest block still held."""

    type: Literal["open"]
    sequence: BlockNumber
    probe: Count = 0
    stream: dict[str, Any]


class DataRequest(_RequestFields):
    type: Literal["data"]
    sequence: BlockNumber
    position: int = Field(gt=-POSITION_LIMIT, lt=POSITION_LIMIT)
    samples: int = Field(ge=1, le=MAX_MESSAGE_SIZE)
    crc32: Count | None = None


class CloseRequest(_RequestFields):
    type: Literal["close"]


class IngestReply(BaseModel):
    """With `ack`, every block before `next` is on disk. `reopen` asks for an `open`."""

    model_config = ConfigDict(strict=True, frozen=True)
    type: Literal["ack", "reopen", "closed", "refused"]
    session: str | None = None
    next: Count | None = None
    probe: Count | None = None
    busy: str | None = None
    reason: str | None = None


IngestRequest = OpenRequest | DataRequest | CloseRequest
_REQUEST: TypeAdapter[IngestRequest] = TypeAdapter(
    Annotated[IngestRequest, Field(discriminator="type")]
)


def to_json(message: BaseModel) -> bytes:
    return message.model_dump_json(exclude_none=True).encode()


def refusal(reason: str) -> bytes:
    """Every socket refuses in this form, so that a client on the wrong one can read why."""
    return to_json(IngestReply(type="refused", reason=reason))


def read_refusal(message: Bytes) -> str:
    try:
        reason = IngestReply.model_validate_json(bytes(message)).reason
    except ValidationError:
        reason = None
    return reason or "its answer makes no sense"


def read_request(header: Bytes) -> IngestRequest:
    if len(header) > MAX_MESSAGE_SIZE:
        raise MessageError("the message's first part exceeds 16 MiB: start with a JSON header")
    try:
        return _REQUEST.validate_json(bytes(header))
    except ValidationError as error:
        raise MessageError(
            f"the message's header is invalid ({explain(error)}): see docs/protocol.md"
        ) from None


def read_stream(fields: dict[str, Any]) -> Stream:
    try:
        stream = Stream(**fields)
        check_stream(stream)
    except (TypeError, InputError) as error:
        raise MessageError(f"the stream's description is invalid: {str(error)[:300]}") from None
    return stream


def is_stream_name(name: object) -> bool:
    return isinstance(name, str) and 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()


def check_name(name: object) -> None:
    if not is_stream_name(name):
        raise InputError(
            f"a stream's name must be 1 to {MAX_NAME_LENGTH} printable characters, not {name!r}"
        )


def check_stream(stream: Stream) -> None:
    check_name(stream.name)
    if stream.rate is None:
        raise InputError("the stream has no rate: give its samples a second")
    if sample_size(stream) > MAX_MESSAGE_SIZE // 2:
        raise InputError("one sample of every detector exceeds 8 MiB: split the stream")
    try:
        size = len(json.dumps(description_of(stream), ensure_ascii=False).encode())
    except UnicodeEncodeError:
        raise InputError("the stream's names or meta are not valid Unicode: mend them") from None
    if size > MAX_MESSAGE_SIZE // 2:
        raise InputError("the stream's names and meta exceed 8 MiB: split the stream")


def description_of(stream: Stream) -> dict[str, Any]:
    return {item.name: getattr(stream, item.name) for item in dataclasses.fields(stream)}


def array_layout(stream: Stream) -> list[tuple[int, np.dtype[Any]]]:
    """The rows and type of each array in a block: the detectors, then each side channel."""
    sides = [(1, np.dtype(dtype)) for dtype in stream.channels.values()]
    return [(stream.detectors, np.dtype(stream.dtype)), *sides]


def sample_size(stream: Stream) -> int:
    return sum(rows * dtype.itemsize for rows, dtype in array_layout(stream))


def checksum(parts: Sequence[Bytes]) -> int:
    total = 0
    for part in parts:
        total = zlib.crc32(part, total)
    return total


def read_arrays(stream: Stream, header: DataRequest, parts: Sequence[Bytes]) -> list[Array]:
    layout = array_layout(stream)
    sizes = [len(part) for part in parts]
    expected = [rows * header.samples * dtype.itemsize for rows, dtype in layout]
    if sum(sizes) > MAX_MESSAGE_SIZE:
        raise MessageError(
            f"block {header.sequence} has {sum(sizes)} bytes, over the limit of "
            f"{MAX_MESSAGE_SIZE}: send fewer samples in each message"
        )
    if sizes != expected:
        raise MessageError(
            f"block {header.sequence} has parts of {sizes[:8]} bytes, but {header.samples} samples "
            f"take {expected[:8]}: send the detectors, then one part for each side channel"
        )
    return [
        np.frombuffer(part, dtype).reshape(rows, header.samples)
        for part, (rows, dtype) in zip(parts, layout, strict=True)
    ]
