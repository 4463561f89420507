"""Where a block goes after `send` has refused one: is it that block again, or the next?

Only the values can tell. An array's identity cannot, since one caller fills the same buffer anew
and another retries a copy. Nor can the clock, since either may sleep.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codec.internal import Array

# A block with this many different values is not taken to recur by chance. A round figure.
_DISTINCTIVE_VALUES = 8


@dataclass
class Place:
    """Where a block goes. Its first `taken` samples are in the buffer already."""

    position: int
    taken: int = 0
    is_retry: bool = False


@dataclass(frozen=True)
class BlockCopy:
    """What could be read of a block. Masked values are unknown, and match anything."""

    position: int
    samples: Array
    channels: dict[str, Array]

    @property
    def length(self) -> int:
        return int(self.samples.shape[1])

    def matches(self, offset: int, samples: Array, channels: Mapping[str, Array]) -> bool:
        """Whether a block agrees with this one from `offset` on, wherever both have values."""
        rows = min(len(samples), len(self.samples))
        length = min(samples.shape[1], self.length - offset)
        pairs = [(self.samples[:rows], samples[:rows])]
        pairs += [(self.channels[name], channels[name]) for name in self.channels.keys() & channels]
        return length > 0 and all(
            _same(old[..., offset : offset + length], new[..., :length]) for old, new in pairs
        )


class Refusals:
    """The first and the latest of the blocks that were refused in a row."""

    def __init__(self) -> None:
        self._first: BlockCopy | None = None
        self._latest: BlockCopy | None = None
        self._taken = 0  # of the latest block's samples

    def place(self, samples: Array, channels: Mapping[str, Array]) -> Place | None:
        """None if nothing stands refused."""
        first, latest, taken = self._first, self._latest, self._taken
        if latest is None:
            return None
        if samples.shape[1] >= latest.length and latest.matches(0, samples, channels):
            return Place(latest.position, taken, is_retry=True)
        if latest.matches(taken, samples, channels):
            return Place(latest.position + taken, is_retry=True)
        # A caller that has kept its refused blocks goes back to the oldest.
        if first and first.matches(0, samples, channels) and _is_distinctive(samples):
            return Place(first.position, is_retry=True)
        return Place(latest.position + latest.length)

    def add(self, block: BlockCopy, taken: int) -> None:
        if self._latest is None or (self._first and block.position <= self._first.position):
            self._first = None if taken else block
        self._latest, self._taken = block, taken

    def settle(self, place: Place, stop: int) -> None:
        """A block was taken, up to `stop`. A retry in pieces leaves the rest standing."""
        latest, self._first = self._latest, None
        if place.is_retry and latest and latest.position <= place.position < stop:
            self._taken = stop - latest.position
            if self._taken < latest.length:
                return
        self._latest, self._taken = None, 0


def readable_part(
    block: Any, channels: Any, detectors: int | None
) -> tuple[Array, dict[str, Array]] | None:
    """A copy of a block that may be bad, as its caller would mend it. None if it has no length."""
    samples = _numbers(block)
    if samples is None or not samples.ndim or not samples.size:
        return None
    samples = samples.reshape(-1, samples.shape[-1])
    if len(samples) != detectors == samples.shape[1]:
        samples = samples.T
    given = channels.items() if isinstance(channels, Mapping) else ()
    sides = {name: _numbers(values) for name, values in given}
    shape = samples.shape[1:]
    return samples, {name: s for name, s in sides.items() if s is not None and s.shape == shape}


def _numbers(values: Any) -> Array | None:
    with suppress(TypeError, ValueError, OverflowError):
        is_rows = isinstance(values, list | tuple) and values and np.ndim(values[0]) == 1
        if is_rows and len(lengths := set(map(len, values))) > 1:
            padded: Array = np.ma.array(np.zeros((len(values), max(lengths))), mask=True)
            for index, row in enumerate(values):
                padded[index, : len(row)] = row
            return padded
        array: Array = np.ma.array(values, copy=True)
        if array.dtype.kind in "biufc":
            return array.real
        with suppress(TypeError, ValueError):
            return array.astype(np.float64)
        # Not numbers, but they have a length. NaN matches no ordinary sample.
        return np.full(array.shape, np.nan)
    return None


def _same(old: Array, new: Array) -> bool:
    values, given = np.ma.getdata(old), np.ma.getdata(new)
    equal = (values == given) | (np.isnan(values) & np.isnan(given))
    unknown = np.ma.getmaskarray(old) | np.ma.getmaskarray(new)
    if unknown.all():
        # Nothing to compare, so only a block of holes is the same again.
        return bool((np.isnan(given) | np.ma.getmaskarray(new)).all())
    return bool((equal | unknown).all())


def _is_distinctive(samples: Array) -> bool:
    return len(np.unique(samples)) >= _DISTINCTIVE_VALUES
