"""Detectors that were complex, or a grid, travel as rows. A stream's `meta` says how to undo that.

`meta["layout"]` has the `shape` of the detectors unless that is one axis, and `complex` if each
is two rows. `meta["detector_units"]` has each row's units by its label, if they differ.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ...codec import Stream

COMPLEX_PARTS = (".real", ".imag")
"""How the names of a complex detector's two rows end."""


def shape_meta(shape: tuple[int, ...] | None, is_complex: bool) -> dict[str, Any]:
    layout: dict[str, Any] = {"complex": True} if is_complex else {}
    if shape is not None and (len(shape) > 1 or (is_complex and not shape)):
        layout["shape"] = shape
    return {"layout": layout}


def detector_units(stream: Stream, label: str) -> str:
    units = stream.meta.get("detector_units")
    return str(units.get(label, stream.units)) if isinstance(units, dict) else stream.units


@dataclass(frozen=True)
class DetectorShape:
    shape: tuple[int, ...]
    is_complex: bool = False

    @classmethod
    def of(cls, streams: Sequence[Stream], labels: Sequence[str], *, selected: bool) -> Self:
        """For the rows `labels`. Those `selected` from a grid are no longer one."""
        layout = streams[0].meta.get("layout")
        if not isinstance(layout, dict) or any(s.meta.get("layout") != layout for s in streams):
            is_flat = len(labels) == 1 and all(stream.flat for stream in streams)
            return cls(() if is_flat else (len(labels),))
        stems = [label.removesuffix(COMPLEX_PARTS[0]) for label in labels[::2]]
        pairs = [stem + part for stem in stems for part in COMPLEX_PARTS]
        is_complex = layout.get("complex") is True and pairs == list(labels)
        detectors, shape = len(stems if is_complex else labels), layout.get("shape")
        if (
            isinstance(shape, list)
            and len(shape) < 32  # The most axes that HDF5 allows.
            and all(type(length) is int and length > 0 for length in shape)
            and math.prod(shape) == detectors
            and not selected
        ):
            return cls(tuple(shape), is_complex)
        return cls((detectors,), is_complex)

    def stored_type(self, rows: np.dtype[Any]) -> np.dtype[Any]:
        return np.result_type(rows, np.complex64) if self.is_complex else rows

    def names(self, labels: Sequence[str]) -> Sequence[str]:
        """Of the detectors, from those of the rows."""
        if not self.is_complex:
            return labels
        return [label.removesuffix(COMPLEX_PARTS[0]) for label in labels[::2]]

    def fold(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The rows in this shape, with time last."""
        if self.is_complex:
            pairs = np.empty((len(rows) // 2, rows.shape[1]), self.stored_type(rows.dtype))
            pairs.real, pairs.imag = rows[::2], rows[1::2]
            rows = pairs
        return rows.reshape(*self.shape, rows.shape[1])
