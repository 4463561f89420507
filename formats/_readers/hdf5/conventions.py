"""What litebird_sim, NeXus and MATLAB state in attributes of their own."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._common.datasets import Dataset, as_text, in_memory
from ..._signal.layout import squeezed

_UNIX_EPOCH_MJD = 40587
_LITEBIRD_ANCILLARY = re.compile(
    r"pointings|hwp_angle|global_flags|flags_\d+|rot_quaternion_\d+|pointing_provider_\w+"
)


def litebird(datasets: dict[str, Dataset]) -> dict[str, Dataset]:
    tods = {
        name: _litebird_tod(dataset)
        for name, dataset in datasets.items()
        if {"mjd_time", "start_time", "sampling_rate_hz"} <= dataset.attrs.keys()
    }
    if not tods:
        return datasets
    others = {
        name: replace(dataset, ancillary=True)
        for name, dataset in datasets.items()
        if _LITEBIRD_ANCILLARY.fullmatch(name)
    }
    flags = others.get("global_flags")
    if flags and not flags.fault and len(flags.shape) == 2 and flags.shape[0] == 2:
        lengths, values = flags.whole()
        if any(tod.shape[-1:] == (lengths.sum(),) for tod in tods.values()):
            others["global_flags"] = _runs(np.cumsum(lengths), values)
    return datasets | tods | others


def _litebird_tod(tod: Dataset) -> Dataset:
    attrs = {**tod.attrs, "time_axis": 1}
    attrs["rate"] = attrs.pop("sampling_rate_hz")
    start = Decimal(as_text(np.asarray(attrs.pop("start_time")).item()))
    attrs["start"] = float((start - _UNIX_EPOCH_MJD) * 86400 if attrs.pop("mjd_time") else start)
    detectors = json.loads(attrs.pop("detectors", "[]"))
    if detectors and all("name" in detector for detector in detectors):
        attrs["names"] = [detector["name"] for detector in detectors]
    return replace(tod, attrs=attrs)


def _runs(ends: NDArray[Any], values: NDArray[Any]) -> Dataset:
    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        return values[np.searchsorted(ends, np.arange(start, stop), side="right")]

    return Dataset((int(ends[-1]),), values.dtype, read, ancillary=True)


def nexus(datasets: dict[str, Dataset], attrs: Mapping[str, Any]) -> dict[str, Dataset]:
    """An NXdata group names its signal and that signal's axes. Older files say it on the signal."""
    if _words(attrs.get("NX_class")) != ["NXdata"]:
        return datasets
    marked = [name for name, a in datasets.items() if _words(a.attrs.get("signal")) == ["1"]]
    name = next(iter(_words(attrs.get("signal")) or marked), "")
    if name not in datasets:
        return datasets
    signal = datasets[name]
    axes = [
        axis.strip("[] ").removeprefix(".")
        for word in _words(attrs.get("axes", signal.attrs.get("axes")))
        for axis in re.split("[:,]", word)
    ]
    signals = (name, *_words(attrs.get("auxiliary_signals")))
    found = {}
    for key, dataset in datasets.items():
        dims = dataset.dims
        if key in signals and len(axes) == len(dataset.shape):
            dims = tuple(axes)
        elif key in axes and len(dataset.shape) == 1:
            dims = (key,)
        found[key] = replace(dataset, dims=dims, secondary=key not in signals)
    return found


def _words(value: Any) -> list[str]:
    return [] if value is None else [as_text(word) for word in np.ravel(value)]


def matlab(member: Any, dataset: Dataset) -> Dataset:
    """MATLAB stores everything as a matrix, transposed, and text as 16-bit numbers."""
    kind = as_text(dataset.attrs.get("MATLAB_class", ""))
    if not kind or dataset.fault or len(dataset.shape) != 2:
        return dataset
    if kind == "char":
        return in_memory(np.array(_texts(member)))
    if kind == "cell":
        cells = [member.file[reference] for reference in dataset.whole().flat]
        if all(as_text(cell.attrs.get("MATLAB_class", "")) == "char" for cell in cells):
            return in_memory(np.array([" ".join(_texts(cell)) for cell in cells]))
    return squeezed(replace(dataset, ancillary=kind == "logical"))


def _texts(member: Any) -> list[str]:
    if member.ndim != 2:  # An empty array holds its shape.
        return [""]
    return [
        row.astype("<u2").tobytes().decode("utf-16-le", "replace").rstrip() for row in member[()].T
    ]


def astropy_times(columns: dict[str, Dataset], meta: Dataset | None) -> dict[str, Dataset]:
    """Give each `Time` column its scale, which astropy writes as YAML beside the table."""
    if meta is None or meta.fault or len(meta.shape) != 1:
        return columns
    text = "\n".join(map(as_text, meta.whole()))
    for name, scale in re.findall(r"jd1: [^{]*\{name: '?(.+?)'?\}(?s:.*?)\bscale: (\w+)", text):
        if name in columns:
            columns[name] = replace(columns[name], attrs={**columns[name].attrs, "TCTYP": scale})
    return columns
