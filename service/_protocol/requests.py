"""Requests for kept data, and their answers.

A request goes south in a link's ack, or as a sealed file. All that comes of it goes north in the
uplink's lane of answers: spans whose description has `ANSWER` in its meta, and then a note that
says how many there were. An uplink that keeps a copy also numbers its live parts in each lane, so
that the ground can ask for one of which it has never seen a byte.
"""

import hashlib
import hmac
import re
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...codec import Settings, Stream
from ...codec.internal import NOISE_RANGE
from ...formats.internal import counted, format_time, quote_names, time_window
from .._common.errors import MessageError, explain
from .ingest_messages import Count
from .runs import Note

ANSWER = "todpack_answer"
ANSWER_LANE = "answers"
# How an answer begins if the request was not for this uplink.
NO_SUCH = "the kept copy has no such"
CANCELLED = "it was cancelled"
# Half of what a link's message may hold.
MAX_REQUEST_SIZE = 1 << 19

Tag = Annotated[str, Field(pattern="^[0-9a-f]{8}$")]
LaneName = Annotated[str, Field(pattern=r"^(|p-?[0-9]{1,4}|answers)$")]
Moment = Annotated[float, Field(allow_inf_nan=False)]
_ANSWER_MARK = re.compile(r"(upgrade|patch)-([0-9a-f]{8})")


class PartRange(BaseModel):
    """The parts `first` to `last` of one lane."""

    spool: Tag
    lane: LaneName = ""
    first: Count
    last: Count


class Request(BaseModel):
    """What to send again. Each choice that is left out takes everything.

    detectors: names or patterns.
    start, stop: Unix times.
    stretches: a run, and the positions from and to.
    samples: from and to, counted in the kept copy.
    max_noise: the budget. Without one, the answer is exact.
    attachments_from: send them too, from this byte of each run, and all of any other run.
    parts: in place of all that: live parts, coded as their streams are now.
    cancel: end the answer to the request with this id.
    """

    # A choice that this release does not know must not be taken for "everything".
    model_config = ConfigDict(extra="forbid", frozen=True)
    id: Tag
    stream: str | None = None
    detectors: tuple[str, ...] = ()
    start: Moment | None = None
    stop: Moment | None = None
    stretches: tuple[tuple[str, Count, Count], ...] | None = None
    samples: tuple[Count, Count | None] | None = None
    max_noise: Annotated[float, Field(ge=NOISE_RANGE[0], le=NOISE_RANGE[1])] | None = None
    attachments_from: dict[str, Count] | None = None
    parts: PartRange | None = None
    cancel: bool = False

    @property
    def window(self) -> tuple[float, float] | None:
        return time_window(self.start, self.stop)

    def to_json(self) -> str:
        return self.model_dump_json(exclude_defaults=True)


class Answer(BaseModel):
    """The note that ends an answer. `reason` says what could not be sent, and why."""

    kind: Literal["answer"] = "answer"
    request: Tag
    spool: Tag
    spans: Count = 0
    reason: Annotated[str, Field(max_length=1000)] = ""


class PartMark(BaseModel):
    """The note that numbers a live part. In file drop, it has the secret that seals requests."""

    kind: Literal["part"] = "part"
    spool: Tag
    lane: LaneName = ""
    number: Count
    secret: Annotated[str, Field(pattern="^([0-9a-f]{32})?$")] = ""

    def to_note(self) -> Note:
        stated = self.model_dump(exclude_defaults=True)
        return {"kind": self.kind, "text": f"part {self.number}", **stated}


def describe(request: Request) -> str:
    if parts := request.parts:
        numbers = (
            f"part {parts.first}"
            if parts.first == parts.last
            else f"parts {parts.first} to {parts.last}"
        )
        lane = parts.lane and f", lane {parts.lane}"
        return f"{numbers} of spool {parts.spool}{lane}, lost or damaged"
    words = ["every stream" if request.stream is None else f"stream {request.stream!r}"]
    if names := request.detectors:
        listed = f" ({quote_names(names)})" * (len(names) <= 3)
        words.append(counted(len(names), "detector") + listed)
    ends = {"from": request.start, "to": request.stop}
    if times := [f"{word} {format_time(end)}" for word, end in ends.items() if end is not None]:
        words.append(" ".join(times))
    if request.stretches is not None:
        words.append(counted(sum(stop - first for _, first, stop in request.stretches), "sample"))
    if request.samples:
        words.append(f"samples {request.samples[0]}:{request.samples[1] or ''}")
    words.append(Settings(max_noise=request.max_noise, lossless=not request.max_noise).label)
    return ", ".join(words)


def read_request(text: str | bytes) -> Request:
    try:
        return Request.model_validate_json(text)
    except ValidationError as error:
        raise MessageError(
            f"a request is invalid ({explain(error)[:300]}): upgrade the older todpack"
        ) from None


def sealed_request(request: Request, secret: str) -> bytes:
    text = request.to_json().encode()
    return text + b"\n" + _seal(text, secret) + b"\n"


def unsealed_request(content: bytes, secret: str) -> Request:
    text, _, seal = content.strip().partition(b"\n")
    if not hmac.compare_digest(seal.strip(), _seal(text.strip(), secret)):
        raise MessageError("it is damaged, or not from this uplink's own ground")
    return read_request(text)


def _seal(text: bytes, secret: str) -> bytes:
    return hmac.new(secret.encode(), text, hashlib.sha256).hexdigest().encode()


def as_answer(stream: Stream, request: str, is_whole: bool) -> Stream:
    kind = "upgrade" if is_whole else "patch"
    return replace(stream, meta={**stream.meta, ANSWER: f"{kind}-{request}"})


def answer_mark(stream: Stream) -> tuple[str, str] | None:
    """The kind of file that an answer's span goes into, and the request's id."""
    found = _ANSWER_MARK.fullmatch(str(stream.meta.get(ANSWER)))
    return (found[1], found[2]) if found else None


def without_mark(stream: Stream) -> Stream:
    return replace(stream, meta={key: one for key, one in stream.meta.items() if key != ANSWER})
