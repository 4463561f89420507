"""Lanes: an outbox for each priority, and whose turn it is to send."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from .._protocol.requests import ANSWER_LANE
from .outbox import Outbox
from .quota.controller import LEAST_SHARE


def lane_name(priority: int) -> str:
    return f"p{priority}" if priority else ""


@dataclass(eq=False)
class Lane:
    name: str
    outbox: Outbox
    owed: float = 0.0
    """The bytes that it may send out of turn, so that it never starves."""

    @property
    def priority(self) -> float:
        return -math.inf if self.name == ANSWER_LANE else int(self.name[1:] or 0)

    @property
    def is_urgent(self) -> bool:
        return self.priority > 0

    @property
    def backlog(self) -> int:
        return self.outbox.end - self.outbox.delivered


def take_turn(
    ready: Mapping[Lane, int], ahead: Iterable[Lane], waiting: Iterable[Lane]
) -> Lane | None:
    """Which lane sends now. `ready` has the size of what each could send.

    A lane gives way to any higher one that is ready or `ahead`, but earns a share of its bytes.
    """
    highest = max((lane.priority for lane in (*ready, *ahead)), default=0)
    allowed = (one for one, size in ready.items() if one.owed >= size or one.priority >= highest)
    if chosen := min(allowed, key=lambda lane: lane.priority, default=None):
        chosen.owed = max(0, chosen.owed - ready[chosen])
        for lane in waiting:
            if lane.priority < chosen.priority:
                lane.owed += ready[chosen] * LEAST_SHARE / (1 - LEAST_SHARE)
            elif lane is chosen and lane.priority >= highest:
                lane.owed = 0
    return chosen
