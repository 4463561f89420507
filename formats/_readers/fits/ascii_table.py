"""Reading FITS ASCII tables, whose fields are in Fortran's formats."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, unreadable
from .axes import Cards
from .place import FitsPlace
from .rows import Bytes, RowField, Rows, columns


def ascii_table(cards: Cards, rows: Rows) -> dict[str, Dataset]:
    datasets = {}
    for number, name, attrs in columns(cards):
        form = re.match(r"([AIFED])(\d+)(?:\.(\d+))?", str(attrs.get("TFORM")).strip().upper())
        start, width = attrs.get("TBCOL", 0) - 1, int(form[2]) if form else 0
        if not form or not 0 <= start < start + width <= rows.width:
            fault = f"TFORM{number} and TBCOL{number} give no field of a row: correct them"
            datasets[name] = unreadable(fault, (rows.count,))
            continue
        field = RowField(rows, start, width)
        null = cards.get(f"TNULL{number}")
        null = None if null is None else str(null).strip().encode()
        attrs.pop("TNULL", None)
        if form[1] == "A":
            dataset = field.array((), np.dtype(f"S{width}"))
        elif form[1] == "I":
            dtype = np.dtype("i2" if width <= 4 else "i4" if width <= 9 else "i8")
            dataset = field.dataset((), dtype, partial(_integers, dtype=dtype, null=null))
            if null is not None:
                attrs["TNULL"] = np.iinfo(dtype).min
        else:
            dataset = field.dataset((), float, partial(_reals, places=int(form[3] or 0), null=null))
        datasets[name] = replace(dataset, attrs=attrs, address=FitsPlace("text", field.extents))
    return datasets


def _texts(field: Bytes) -> NDArray[np.bytes_]:
    return np.strings.strip(field.view(f"S{field.shape[1]}")[:, 0])


def _integers(field: Bytes, dtype: np.dtype[Any], null: bytes | None) -> NDArray[Any]:
    """A blank field is 0. A null one is the type's least number, too long for most fields."""
    marker = np.iinfo(dtype).min
    return np.array([marker if text == null else int(text or 0) for text in _texts(field)], dtype)


def _reals(field: Bytes, places: int, null: bytes | None) -> NDArray[np.float64]:
    """A blank field is NaN, as in astropy."""
    texts = _texts(field).tolist()
    return np.array([np.nan if text in (null, b"") else _real(text, places) for text in texts])


def _real(text: bytes, places: int) -> float:
    """Fortran may leave out the decimal point, and write an exponent with D or with no letter."""
    if not (parts := re.fullmatch(rb"([+-]?[\d.]+)[EeDd]?([+-]?\d+)?", text)):
        return float(text)
    exponent = int(parts[2] or 0) - (0 if b"." in parts[1] else places)
    return float(b"%be%d" % (parts[1], exponent))
