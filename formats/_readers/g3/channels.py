"""Side channels from whatever a G3 frame holds that is sampled with its signal."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.g3_library import SCAN, TICK_UNITS, TICKS, Ticks, units_of
from .objects import FrameObjects

_ELEMENTS = ("Double", "ComplexDouble", "Int", "Bool", "Quat", "Time")
_VECTORS = (
    *("G3Timestream", "G3TimestreamQuat", "G3VectorUnsignedChar"),
    *(f"G3Vector{element}" for element in _ELEMENTS),
)
_TYPED_MAPS = tuple(f"G3MapVector{element}" for element in _ELEMENTS)
_MAPS = (*_TYPED_MAPS, "G3TimesampleMap", "G3MapFrameObject")
_WIDEST_MAP = 32  # A rule of thumb. A map with more members is left out.


class FrameChannels:
    def __init__(self, ticks: Ticks) -> None:
        self._ticks = ticks
        self.channels: dict[str, NDArray[Any]] = {}
        self.units: dict[str, str] = {}
        self.left_out: list[str] = []
        self.vectors: dict[str, list[list[str]]] = {}
        """For each key, the channels of each vector in it. Quaternions make four."""
        self._key = ""

    def add(self, objects: FrameObjects, key: str) -> None:
        """Only the classes that can hold a side channel are decoded."""
        one, before = objects.stored[key], len(self.channels)
        self._key = key
        if one.is_map:
            self._add_timestreams(objects, key)
        elif one.kind in (*_VECTORS, *_MAPS) and (value := objects.get(key)) is not None:
            add = self._add_vector if one.kind in _VECTORS else self._add_members
            add(key, value, one.kind)
        if len(self.channels) == before:
            self.left_out.append(key)

    def _add_timestreams(self, objects: FrameObjects, key: str) -> None:
        if 0 < objects.width(key) <= _WIDEST_MAP and objects.is_aligned(key):
            found = objects.timestreams(key)
            for name, row, units in zip(found.names, found.data, found.units, strict=True):
                self._keep({f"{key}_{name}": row}, units)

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
        self._keep(parts, TICK_UNITS if kind == "G3VectorTime" else units_of(vector))

    def _keep(self, parts: dict[str, NDArray[Any]], units: str) -> None:
        names = []
        for name, values in parts.items():
            if len(values) != len(self._ticks) or values.dtype.kind not in "biuf":
                return
            free = f"{name}_raw" if name in ("time", TICKS, SCAN) else name
            while free in self.channels:
                free += "_"
            self.channels[free] = values
            names.append(free)
            if units:
                self.units[free] = units
        self.vectors.setdefault(self._key, []).append(names)
