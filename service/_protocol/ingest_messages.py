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
import math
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
# Unix seconds, about the year 4800, where G3's clock ends.
_TIME_LIMIT = 9e10
# A sample in 30 years, and one for each tick of G3's clock.
_RATES = (1e-9, 1e8)
# Round figures. An .npz pads every name to the longest, and the header's parser stops at depth 200.
_LONGEST_LABEL = 1024
_DEEPEST_META = 128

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


def read_ingest_header(header: Bytes) -> IngestRequest:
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
        channels = fields.get("channels")
        types = [
            fields.get("dtype", ""),
            *(channels.values() if isinstance(channels, dict) else ()),
        ]
        if not all(isinstance(name, str) for name in types):
            raise InputError("a dtype must be text, such as 'float32'")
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
    if stream.attached_to is not None:
        check_name(stream.attached_to)
        if (stream.rate, stream.start) != (None, None):
            raise InputError("attachments are bytes, and have no rate or start: leave those out")
    elif stream.rate is None:
        raise InputError("the stream has no rate: give its samples a second")
    elif not _RATES[0] <= stream.rate <= _RATES[1]:
        raise InputError(
            f"a rate of {stream.rate:g} is not from {_RATES[0]:g} to {_RATES[1]:g}: "
            "give it in samples a second"
        )
    check_times(stream, 0, 0)
    for label in (*(stream.names or ()), *stream.channels, stream.units):
        # numpy drops a NUL from the end of a text, and HDF5 cannot hold one.
        if len(label) > _LONGEST_LABEL or "\0" in label:
            raise InputError(
                f"{label[:40]!r} has a NUL or over {_LONGEST_LABEL} characters: "
                "mend that name or unit"
            )
    if _is_deeper(stream.meta, _DEEPEST_META):
        raise InputError(f"meta is nested over {_DEEPEST_META} deep: flatten it")
    if sample_size(stream) > MAX_MESSAGE_SIZE // 2:
        raise InputError("one sample of every detector exceeds 8 MiB: split the stream")
    try:
        size = len(json.dumps(description_of(stream), ensure_ascii=False).encode())
    except UnicodeEncodeError:
        raise InputError("the stream's names or meta are not valid Unicode: mend them") from None
    if size > MAX_MESSAGE_SIZE // 2:
        raise InputError("the stream's names and meta exceed 8 MiB: split the stream")


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return not levels or any(_is_deeper(item, levels - 1) for item in items)


def check_times(stream: Stream, position: int, samples: int, times: Array | None = None) -> None:
    """Refuse samples whose times a reader could not hold, or not tell apart.

    `times` is the side channel of that name, where NaN stands for a time that is not known.
    """
    if stream.attached_to is not None:
        return
    start, rate = stream.start or 0.0, stream.rate or 1.0
    offsets = (position / rate, (position + max(samples - 1, 0)) / rate)
    furthest = max(abs(start), *(abs(start + offset) for offset in offsets))
    if furthest >= _TIME_LIMIT:
        raise InputError(
            f"a sample's time would lie {furthest:.3g} s from 1970, beyond {_TIME_LIMIT:g}: "
            "give start in Unix seconds, and check the rate and the position"
        )
    # Readers would take the rounding for gaps and overlaps.
    if (step := math.ulp(max(furthest, *map(abs, offsets)))) * rate > 0.5:
        raise InputError(
            f"times near {furthest:.3g} s have steps of {step:.2g} s, too coarse for {rate:g} "
            "samples a second: check the rate and the position, or count from a start near 0"
        )
    if times is None or not times.size:
        return
    with np.errstate(all="ignore"):
        furthest = float(np.fmax.reduce(np.abs(times.astype(np.float64)), axis=None))
    if furthest >= _TIME_LIMIT:
        raise InputError(
            f"the side channel 'time' holds {furthest:.3g}, which is no Unix time: give seconds, "
            "with NaN where the time is not known, or name the channel otherwise"
        )
    if times.dtype.kind == "f" and furthest * float(np.finfo(times.dtype).eps) > max(2, 1 / rate):
        raise InputError(
            f"the side channel 'time' is {times.dtype.name}, which cannot tell the samples' "
            "times apart: send float64"
        )


def description_of(stream: Stream) -> dict[str, Any]:
    fields = {item.name: getattr(stream, item.name) for item in dataclasses.fields(stream)}
    # Release 1.0's uplink refuses the key, and so never quantises attachments.
    return {key: one for key, one in fields.items() if key != "attached_to" or one is not None}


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
    arrays = [
        np.frombuffer(part, dtype).reshape(rows, header.samples)
        for part, (rows, dtype) in zip(parts, layout, strict=True)
    ]
    times = dict(zip(stream.channels, arrays[1:], strict=True)).get("time")
    try:
        check_times(stream, header.position, header.samples, times)
    except InputError as error:
        raise MessageError(f"block {header.sequence} could not be read back: {error}") from None
    return arrays
