"""The publish protocol, by which the ground offers decoded samples to subscribers.

It is best effort: the archive has everything, so nothing is acknowledged or sent again. But a
subscriber learns what it has lost. docs/protocol.md lists the fields.

A subscriber (`_clients/subscriber.py`) sends Subscribe, and repeats it while it hears nothing,
which also reaches a ground that has restarted. The ground (`_ground/publisher.py`) queues each
archived span for it, still compressed. As the socket takes them, it decodes the frames and sends a
Slice for each. The subscriber joins a span's slices into one Block.

A full queue drops its oldest spans, and a bare PublishedRange says which. What passes while a
subscriber is disconnected shows as a jump in `offered`, the publisher's count of samples.

That count, and the queues, die with the ground. So each Subscribe says how far every stream has
got. A ground to which the subscriber is new counts what its archive holds beyond there, and
answers with a PublishedRange whose `recount` is true.
"""

from typing import Literal

from pydantic import BaseModel


class Subscribe(BaseModel):
    """The ground answers with the same message once it is in force.

    reached: by stream, the run and the position that follow what was received or reported lost.
    publisher: the last that was heard from.
    """

    todpack: Literal[1]
    type: Literal["subscribe"]
    streams: frozenset[str] | None = None
    reached: dict[str, tuple[str, int]] | None = None
    publisher: str | None = None


class PublishedRange(BaseModel):
    """Consecutive samples of a run. By itself, it says that they were dropped for this subscriber.

    offered: the samples of this stream that came before these, since `publisher` started.
    end: the run and the position that follow them, since a loss may reach into later runs.
    recount: it answers a Subscribe's `reached`, and may have no samples.
    """

    todpack: Literal[1]
    type: Literal["missed", "slice"]
    publisher: str
    offered: int
    stream: str
    run: str
    position: int
    samples: int
    end: tuple[str, int] | None = None
    recount: bool = False


class Slice(PublishedRange):
    """Some rows of a span: `index` of its `slices`. Their values follow, then any description."""

    rate: float | None
    start: float | None
    index: int
    slices: int
    is_channel: bool
    first: int
    names: list[str]
    dtype: str
