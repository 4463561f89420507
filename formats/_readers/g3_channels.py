"""Side channels from whatever a G3 frame holds that is sampled with its signal."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._common.g3_library import (
    SCAN,
    TICK_UNITS,
    TICKS,
    Ticks,
    is_aligned,
    row_units,
    units_of,
    unpack_map,
)

_ELEMENTS = ("Double", "ComplexDouble", "Int", "Bool", "Quat", "Time")
_VECTORS = (
    *("G3Timestream", "G3TimestreamQuat", "G3VectorUnsignedChar"),
    *(f"G3Vector{element}" for element in _ELEMENTS),
)
_TYPED_MAPS = tuple(f"G3MapVector{element}" for element in _ELEMENTS)
_WIDEST_MAP = 32  # A rule of thumb. A map with more members is left out.


class FrameChannels:
    def __init__(self, ticks: Ticks) -> None:
        self._ticks = ticks
        self.channels: dict[str, NDArray[Any]] = {}
        self.units: dict[str, str] = {}
        self.left_out: list[str] = []

    def add(self, key: str, value: Any) -> None:
        kind, before = type(value).__name__, len(self.channels)
        if kind in _VECTORS:
            self._add_vector(key, value, kind)
        elif kind in ("G3TimestreamMap", "G3SuperTimestream"):
            self._add_timestreams(key, value)
        elif kind in (*_TYPED_MAPS, "G3TimesampleMap", "G3MapFrameObject"):
            self._add_members(key, value, kind)
        if len(self.channels) == before:
            self.left_out.append(key)

    def _add_timestreams(self, key: str, timestreams: Any) -> None:
        if 0 < len(timestreams.names) <= _WIDEST_MAP and is_aligned(timestreams):
            names, data, _ = unpack_map(timestreams)
            for name, row, units in zip(names, data, row_units(timestreams, names), strict=True):
                self._keep(f"{key}_{name}", row, units)

    def _add_members(self, key: str, members: Any, kind: str) -> None:
        if len(members) > _WIDEST_MAP:
            return
        kept = {}
        for name, member in members.items():
            element = kind.replace("Map", "") if kind in _TYPED_MAPS else type(member).__name__
            before = len(self.channels)
            if element in _VECTORS:
                self._add_vector(f"{key}_{name}", member, element)
            kept[name] = len(self.channels) > before
        if any(kept.values()):
            self.left_out += [f"{key}/{name}" for name in kept if not kept[name]]
            if kind == "G3TimesampleMap" and not np.array_equal(members.times, self._ticks):
                self._add_vector(f"{key}_times", members.times, "G3VectorTime")

    def _add_vector(self, name: str, vector: Any, kind: str) -> None:
        if len(vector) != len(self._ticks):
            return
        values = np.array(vector)
        parts = {name: values}
        if values.ndim == 2:  # Quaternions.
            parts = {f"{name}_{part}": row for part, row in enumerate(values.T)}
        elif values.dtype.kind == "c":
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
        for part, row in parts.items():
            self._keep(part, row, TICK_UNITS if kind == "G3VectorTime" else units_of(vector))

    def _keep(self, name: str, values: NDArray[Any], units: str) -> None:
        if len(values) != len(self._ticks) or values.dtype.kind not in "biuf":
            return
        name = f"{name}_raw" if name in ("time", TICKS, SCAN) else name
        while name in self.channels:
            name += "_"
        self.channels[name] = values
        if units:
            self.units[name] = units
