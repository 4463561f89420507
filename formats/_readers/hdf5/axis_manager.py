"""sotodlib's AxisManager: a group whose `_axisman` attribute describes its members."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, along
from ..._signal.layout import squeezed


class AxisManager:
    """A group without the attribute counts as a manager that says nothing."""

    def __init__(self, attrs: Mapping[str, Any], parent: "AxisManager | None") -> None:
        schema = json.loads(attrs["_axisman"])["schema"] if "_axisman" in attrs else []
        self._fields = {item["name"]: item for item in schema if item["encoding"] != "axis"}
        self._units = json.loads(attrs.get("_units", "{}")) if schema else {}
        axes = [item for item in schema if item["encoding"] == "axis"]
        self._labels = {axis["name"]: axis["args"][1] for axis in axes if axis["type"] == "label"}
        self._sample_axes = self._axes("timestamps") or tuple(
            axis["name"] for axis in axes if axis["type"] == "offset" or axis["name"] == "samps"
        )
        self._signal_axes: tuple[str, ...] = parent._signal_axes if parent else ()
        if any(self._axes("signal")) and self._encoding("signal") != "axisman":
            self._signal_axes = self._signal_axes or self._axes("signal")
        scalars = json.loads(attrs.get("_scalars", "{}")) if schema else {}
        self.attrs = {name: value for name, value in scalars.items() if value is not None}
        """The group's attributes, with the manager's scalars and labels among them."""
        self.attrs |= {f"{name}_units": self._units[name] for name in scalars.keys() & self._units}
        self.attrs |= self._labels
        encoded = ("_axisman", "_scalars", "_units") if schema else ()
        self.attrs |= {key: value for key, value in attrs.items() if key not in encoded}

    def _axes(self, name: str) -> tuple[str, ...]:
        return tuple(axis or "" for axis in self._fields.get(name, {}).get("axes") or ())

    def _encoding(self, name: str) -> str:
        return str(self._fields.get(name, {}).get("encoding"))

    def holds_ranges(self, name: str) -> bool:
        return self._encoding(name) == "rangesmatrix"

    def is_sparse(self, name: str) -> bool:
        return self._encoding(name) == "csrarray"

    def apply(self, name: str, dataset: Dataset) -> Dataset:
        if name not in self._fields:
            return dataset
        dims = self._axes(name)
        if len(dims) == 1:
            dataset = squeezed(dataset)  # flacarray gives a lone stream two dimensions.
        attrs = dict(dataset.attrs)
        if len(dims) != len(dataset.shape):
            dims = ()
        timed = [axis for axis, dim in enumerate(dims) if dim in self._sample_axes]
        if len(timed) == 1 and len(dims) > 1:
            attrs["time_axis"] = timed[0]
            if len(dims) == 2 and dims[1 - timed[0]] in self._labels:
                attrs["names"] = self._labels[dims[1 - timed[0]]]
        if name in self._units or name == "timestamps":
            attrs["units"] = self._units.get(name, "s")
        # Beside `signal`, only an array with the same axes is detector data too.
        secondary = bool(dims) and not set(self._signal_axes) <= set(dims)
        dims = dims if any(dims) else ()
        return replace(dataset, attrs=attrs, dims=dims, secondary=secondary)


def ranges_dataset(group: Any) -> Dataset:
    """A RangesMatrix, as the mask that it stands for."""
    shape = tuple(map(int, group["shape"][()]))

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        last = axis == len(shape) - 1
        samples = np.arange(start, stop) if last else np.arange(shape[-1])
        mask = np.zeros((math.prod(shape[:-1]), len(samples)), bool)
        edges = np.split(group["intervals"][()], group["ends"][()])
        for row, row_edges in zip(mask, edges, strict=False):
            row[:] = np.searchsorted(row_edges, samples, side="right") % 2
        values = mask.reshape(*shape[:-1], len(samples))
        return values if last else values[along(axis, start, stop)]

    return Dataset(shape, np.dtype(bool), read, ancillary=True)
