"""What FITS's world coordinates say of the axes of an image, or of a table's cells."""

import math
from typing import Any

import numpy as np

from ..._common.datasets import Dataset
from ..._signal.clock.epochs import SCALES, scale_name

Cards = dict[str, Any]


def axis_name(kind: Any) -> str:
    """From CTYPE, which may name a time axis by its scale."""
    name = str(kind or "").strip()
    return "time" if scale_name(name) in ("TIME", *SCALES) else name


def axis_step(cdelt: Any, pc: Any, cd: Any) -> float | None:
    """From the three keywords that may give it. Each is None if the header lacks it."""
    stated = [cdelt, pc] if cd is None else [cd]
    factors = [factor for factor in stated if isinstance(factor, int | float)]
    return float(math.prod(factors)) if factors else None


def time_axis(length: int, cards: Cards, number: int) -> dict[str, Dataset]:
    """An image's linear time axis as a table would give it: pixel numbers, with keywords."""
    keys = (f"CDELT{number}", f"PC{number}_{number}", f"CD{number}_{number}")
    step, kind = axis_step(*map(cards.get, keys)), cards[f"CTYPE{number}"]
    if not step or "-" in kind:
        return {}
    attrs = {
        "TCTYP": kind,
        "TCRPX": cards.get(f"CRPIX{number}", 0.0),
        "TCRVL": cards.get(f"CRVAL{number}", 0.0),
        "TCDLT": step,
    }
    if unit := cards.get(f"CUNIT{number}"):
        attrs["TCUNI"] = unit

    def read(axis: int, start: int, stop: int) -> Any:
        return np.arange(start + 1, stop + 1, dtype=np.float64)

    return {"time": Dataset((length,), np.dtype(np.float64), read, attrs, dims=("time",))}
