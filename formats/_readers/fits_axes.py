"""What FITS's world coordinates say of the axes of an image, or of a table's cells."""

from typing import Any

import numpy as np

from .._common.datasets import Dataset

Cards = dict[str, Any]

_TIME_TYPES = "TIME TAI TT TDT ET IAT UT UT1 UTC GMT GPS TCG TCB TDB LOCAL"


def axis_name(kind: Any) -> str:
    """From CTYPE, whose realisation, as in TT(TAI), and algorithm, as in UTC--TAB, do not count."""
    name = str(kind or "").strip()
    return "time" if name.upper().split("(")[0].split("-")[0] in _TIME_TYPES.split() else name


def time_axis(length: int, stated: Cards) -> dict[str, Dataset]:
    """A linear time axis as a table would give it: pixel numbers, with a column's keywords.

    `stated` has the axis's keywords as an image spells them, less the axis's number, and None for
    those that the header lacks. Without a step, there are no times.
    """
    factors = [stated["CDELT"], stated["PC"]] if stated["CD"] is None else [stated["CD"]]
    steps = [factor for factor in factors if isinstance(factor, int | float)]
    if not steps or 0 in steps or "-" in stated["CTYPE"]:
        return {}
    attrs = {
        "TCTYP": stated["CTYPE"],
        "TCRPX": stated["CRPIX"] or 0.0,
        "TCRVL": stated["CRVAL"] or 0.0,
        "TCDLT": float(np.prod(steps)),
    }
    if stated["CUNIT"]:
        attrs["TCUNI"] = stated["CUNIT"]

    def read(axis: int, start: int, stop: int) -> Any:
        return np.arange(start + 1, stop + 1, dtype=np.float64)

    return {"time": Dataset((length,), np.dtype(np.float64), read, attrs, dims=("time",))}
