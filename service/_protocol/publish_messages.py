"""The messages between the ground and a subscriber."""

from typing import Literal

from pydantic import BaseModel


class Subscribe(BaseModel):
    """The ground answers with the same message once it is in force."""

    todpack: Literal[1]
    type: Literal["subscribe"]
    streams: frozenset[str] | None = None


class PublishedRange(BaseModel):
    """Consecutive samples of a run. By itself, it says that they were dropped for this subscriber.

    offered: the samples of this stream that came before these, since `publisher` started.
    """

    todpack: Literal[1]
    type: Literal["missed", "slice"]
    publisher: str
    offered: int
    stream: str
    run: str
    position: int
    samples: int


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
