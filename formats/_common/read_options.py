"""What a user can say about a file that the file does not say itself."""

import math
from dataclasses import dataclass

from ...codec import InputError

_MOST_AXES = 32  # In HDF5.


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `formats.open`, checked."""

    signal: str | None = None
    rate: float | None = None
    time_axis: int | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        if self.rate is not None and not (math.isfinite(self.rate) and self.rate > 0):
            raise InputError(f"--rate must be a positive number of Hz, not {self.rate}")
        if self.time_axis not in (None, *range(_MOST_AXES)):
            raise InputError(f"--time-axis must be 0 or 1, or more in a cube, not {self.time_axis}")

    def refuse_layout(self, kind: str) -> None:
        """For formats that fix their own orientation and times."""
        for flag, value in (("--time-axis", self.time_axis), ("--time", self.time)):
            if value is not None:
                raise InputError(f"{kind} states its own orientation and times: drop {flag}")
