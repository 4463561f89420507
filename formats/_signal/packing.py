"""The arithmetic between a file's stored numbers and the values that they stand for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Packing:
    """value = stored × scale + offset, or NaN if it is missing. Every field is plain JSON."""

    stored: str
    """The type in the file."""
    meant: str
    """The type that the stored bits are read as: netCDF 3 keeps unsigned counts in signed types."""
    dtype: str
    """The values' type. An integer type has no scale, and no offset but FITS's shift of sign."""
    scale: float = 1
    # A float cannot hold every 64-bit integer, and the annotations decide how JSON keeps these.
    offset: int | float = 0
    missing: tuple[int | float, ...] = ()
    """The markers for "no value". They, and the valid range, are numbers of the type `meant`."""
    valid_min: int | float | None = None
    valid_max: int | float | None = None

    def is_missing(self, stored: NDArray[Any]) -> NDArray[np.bool_]:
        numbers = stored.astype(self.meant, copy=False)
        # The other kind overflows on the largest uint64 in numpy 2.0.
        found = np.isin(numbers, np.array(self.missing, self.meant), kind="sort")
        if self.valid_min is not None:
            found |= numbers < self.valid_min
        if self.valid_max is not None:
            found |= numbers > self.valid_max
        return found

    def unpack(self, stored: NDArray[Any]) -> NDArray[Any]:
        values = stored.astype(self.meant, copy=False).astype(self.dtype)
        if values.dtype.kind in "iu":
            values ^= np.array(self.offset, self.dtype)
            return values
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(np.result_type(values, np.float64), copy=False)
            values *= self.scale
            values += self.offset
        values[self.is_missing(stored)] = np.nan
        return values.astype(self.dtype, copy=False)

    def pack(self, values: NDArray[Any]) -> NDArray[Any]:
        """The nearest valid stored numbers, and the first marker for NaN.

        It undoes `unpack` exactly, but for which marker a missing sample had, and for digits that
        a scaled float64 could not hold.
        """
        absent = np.isnan(values)
        if np.dtype(self.dtype).kind in "iu":
            exact = _nearest(values, self.dtype) ^ np.array(self.offset, self.dtype)
            exact = exact.astype(self.meant)
        elif (self.scale, self.offset) != (1, 0):
            exact = (values.astype(np.result_type(values, np.float64)) - self.offset) / self.scale
        else:
            exact = values
        numbers = _nearest(exact, self.meant)
        if numbers.dtype.kind != "c":
            numbers = self._valid(numbers, exact)
            if absent.any():
                numbers[absent] = self._marker()
        return numbers.astype(self.stored, copy=False)

    def _limits(self) -> tuple[float, float]:
        low, high = limits(np.dtype(self.meant))
        return (
            low if self.valid_min is None else self.valid_min,
            high if self.valid_max is None else self.valid_max,
        )

    def _valid(self, numbers: NDArray[Any], exact: NDArray[Any]) -> NDArray[Any]:
        """Move numbers into the valid range and off the markers, so that none goes missing."""
        low, high = self._limits()
        numbers = numbers.clip(low, high)
        for marker in self.missing:
            if (hit := numbers == marker).any():
                sides = [self._beside(marker, step) for step in (-1, 1)]
                sides = [side for side in sides if low <= side <= high and side != marker]
                choices = np.array(sides or [marker], self.meant)
                numbers[hit] = np.where(exact[hit] < marker, choices[0], choices[-1])
        return numbers

    def _beside(self, number: float, step: int) -> float:
        """The next number in that direction that is not a marker."""
        kind = np.dtype(self.meant)
        for _ in self.missing:
            if number in self.missing and kind.kind == "f":
                number = float(np.nextafter(kind.type(number), kind.type(step * np.inf)))
            elif number in self.missing:
                number += step
        return number

    def _marker(self) -> float:
        if self.missing:
            return self.missing[0]
        if np.dtype(self.meant).kind == "f":
            return np.nan
        for limit, valid in zip(limits(np.dtype(self.meant)), self._limits(), strict=True):
            if limit != valid:
                return limit
        raise ValueError(f"NaN cannot be stored as {self.stored} without a marker for it")


def limits(dtype: np.dtype[Any]) -> tuple[float, float]:
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)


def _nearest(values: NDArray[Any], dtype: str) -> NDArray[Any]:
    if np.dtype(dtype).kind not in "iu":
        return values.astype(dtype)
    low, high = limits(np.dtype(dtype))
    if values.dtype.kind == "f":
        values = np.nan_to_num(np.rint(values, dtype=np.float64))
    # As a float, the largest 64-bit integer rounds up to one that does not fit.
    over = values >= high
    numbers = np.where(over, 0, np.maximum(values, max(low, limits(values.dtype)[0]))).astype(dtype)
    numbers[over] = high
    return numbers
