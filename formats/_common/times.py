"""Unix seconds as text, and the sample rate that a run of them shows."""

from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]

# A clock that reads less counts from the start of the recording. The last is in the year 9987.
FIRST_DATE, LAST_DATE = 1e8, 253e9


def parse_iso(moment: str) -> float:
    """Unix seconds of an ISO 8601 time, in UTC unless it names another zone."""
    parsed = datetime.fromisoformat(moment.strip().removesuffix(" UTC"))
    return (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)).timestamp()


def format_time(seconds: float, timespec: str = "milliseconds") -> str:
    """A date, unless the clock plainly counts from the start of the recording."""
    if not FIRST_DATE <= seconds < LAST_DATE:
        return f"{seconds:.3f} s"
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=timespec)[:-6] + "Z"


def rate_of(times: Times, resolution: float = 0.0) -> float | None:
    """The mean rate between gaps, or None if the times are too coarse or too few to tell.

    It has no more digits than the times can support, so 200 Hz is not given as 199.9999998.
    `resolution` is the clock's tick in seconds, if that is coarser than a float64's. The thresholds
    here are rules of thumb.
    """
    steps = np.diff(times)
    steps = steps[np.isfinite(steps)]
    if not steps.size or (usual := float(np.median(steps))) <= 0 or np.mean(steps <= 0) > 0.01:
        return None
    # A coarse clock steps by one tick or by two, so double steps count towards the mean. But if
    # under 1% of the steps are double, they are dropped samples, and do not.
    regular = steps[(steps > 0) & (steps <= 2.5 * usual)]
    if np.mean(regular > 1.5 * usual) < 0.01:
        regular = regular[regular <= 1.5 * usual]
    rate = 1 / float(regular.mean())
    resolution = max(resolution, float(np.spacing(np.abs(times[np.isfinite(times)]).max())))
    return shortest(rate, resolution / float(regular.sum()))


def shortest(rate: float, error: float) -> float:
    """The number of fewest digits within a relative `error` of `rate`, or 0.01% if that is less."""
    rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
    return next(short for short in rounded if abs(short - rate) <= rate * min(error, 1e-4))
