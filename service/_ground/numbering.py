"""Which of a row of numbered things have come: a lane's drop files, or its parts."""

from pydantic import BaseModel

_MOST_LOSSES = 4096  # A round bound on memory.


class Numbering(BaseModel):
    """Those up to `last` have come, but for the ranges in `lost`, which include both their ends."""

    last: int
    lost: list[tuple[int, int]] = []

    def expect(self, last: int) -> None:
        """All up to this one have been sent."""
        if last > self.last:
            self.lost, self.last = [*self.lost, (self.last + 1, last)][:_MOST_LOSSES], last

    def settle(self, first: int, last: int) -> None:
        """These have come, or never will."""
        self.expect(last)
        self.lost = without(self.lost, first, last)


def without(ranges: list[tuple[int, int]], first: int, last: int) -> list[tuple[int, int]]:
    pieces = (
        piece
        for low, high in ranges
        for piece in ((low, min(high, first - 1)), (max(low, last + 1), high))
    )
    return [(low, high) for low, high in pieces if low <= high]
