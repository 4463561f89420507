"""The description of a stream: what its frames hold, and when it was recorded."""

import hashlib
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any, Self

import numpy as np

from .._dtypes import sample_type
from .._errors import InputError, whole_number
from .records import Bytes, Kind, body_of, damaged, pack, read_json, zstd_compress, zstd_decompress

# Limits of the format, far above any instrument, that bound what a damaged file can claim.
MAX_DETECTORS = 1 << 22
MAX_CHANNELS = 4096
MAX_DESCRIPTION_SIZE = 1 << 26


@dataclass(frozen=True)
class Stream:
    """A fixed set of detectors on one timeline. Sample p was taken at `start + p / rate`.

    detectors: how many there are.
    dtype: the type of the samples as recorded.
    name: the stream's own.
    names: one for each detector.
    rate: samples a second.
    start: Unix seconds.
    units: of the samples, as text.
    channels: side channels that travel exactly, such as pointing, as name -> dtype.
        One called "time" gives each sample's Unix time.
    run: any text that tells this stretch of the stream from others like it.
    flat: the samples were a 1-D array.
    meta: anything else, as JSON.
    attached_to: set by todpack alone, on the stream of bytes that holds a stream's attachments.
    """

    detectors: int
    dtype: str
    name: str = ""
    names: tuple[str, ...] | None = None
    rate: float | None = None
    start: float | None = None
    units: str = ""
    channels: Mapping[str, str] = field(default_factory=dict)
    run: str = ""
    flat: bool = False
    meta: Mapping[str, Any] = field(default_factory=dict)
    attached_to: str | None = None

    def __post_init__(self) -> None:
        detectors = whole_number("the number of detectors", self.detectors, 1, MAX_DETECTORS)
        checked = {
            "detectors": detectors,
            "dtype": _type_name(self.dtype),
            "names": _checked_names(self.names, detectors),
            "rate": _optional_number("rate", self.rate),
            "start": _optional_number("start", self.start),
            "channels": _checked_channels(self.channels),
            "meta": _checked_meta(self.meta),
        }
        for key, value in checked.items():
            object.__setattr__(self, key, value)
        if self.rate is not None and self.rate <= 0:
            raise InputError(f"rate must be above 0 samples a second, not {self.rate}")
        if not all(isinstance(text, str) for text in (self.name, self.units, self.run)):
            raise InputError("a stream's name, units and run must be text")
        if not isinstance(self.flat, bool) or (self.flat and detectors != 1):
            raise InputError("flat must be False, or True with exactly one detector")
        if self.attached_to is not None and not (
            isinstance(self.attached_to, str)
            and (self.flat, self.dtype, self.channels) == (True, "uint8", {})
        ):
            raise InputError("attached_to is only for a stream of bytes: leave it out")

    def __hash__(self) -> int:
        return self.id

    @cached_property
    def id(self) -> int:
        """A 64-bit hash of the description, which each of the stream's frames carries."""
        return int.from_bytes(hashlib.sha256(self._json).digest()[:8], "little")

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The detectors' names, or their numbers if they have none."""
        return self.names or tuple(map(str, range(self.detectors)))

    def to_record(self) -> bytes:
        """The description as a .tpk file stores it."""
        return self._record

    @cached_property
    def _record(self) -> bytes:
        if len(self._json) > MAX_DESCRIPTION_SIZE:
            raise InputError("the stream's names and meta exceed 64 MiB: shorten them")
        version = 1 if self.attached_to is None else 2
        return pack(Kind.DESCRIPTION, zstd_compress(self._json), version=version)

    @classmethod
    def from_record(cls, record: Bytes) -> Self:
        """The stream that a stored description names."""
        text = zstd_decompress(body_of(record, Kind.DESCRIPTION), MAX_DESCRIPTION_SIZE)
        try:
            stream = cls(**read_json(text))
        except (TypeError, InputError) as error:
            raise damaged(f"the stream's description is invalid: {error}") from None
        # The id hashes the stored text, however another writer spelled it.
        stream.__dict__["_json"] = text
        return stream

    @cached_property
    def _json(self) -> bytes:
        stated = {
            item.name: value
            for item in fields(self)
            if (value := getattr(self, item.name)) != item.default and value != {}
        }
        return json.dumps(stated, separators=(",", ":")).encode()


def _type_name(dtype: Any) -> str:
    if dtype is None:
        raise InputError("a dtype is missing: name one such as 'float32'")
    return _name_of(sample_type(dtype))


@lru_cache(maxsize=64)
def _name_of(dtype: np.dtype[Any]) -> str:
    """numpy works a name out afresh each time, and slowly."""
    return str(dtype.name if dtype.isnative else dtype.str)


def _optional_number(name: str, value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    raise InputError(f"{name} must be a finite number, not {value!r}")


def _checked_names(names: object, detectors: int) -> tuple[str, ...] | None:
    if names is None:
        return None
    if not isinstance(names, list | tuple | np.ndarray) or not all(
        isinstance(name, str) for name in names
    ):
        raise InputError("detector names must be a list of texts")
    if len(names) != detectors:
        raise InputError(f"{len(names)} names were given for {detectors} detectors: give one each")
    return tuple(map(str, names))


def _checked_channels(channels: object) -> dict[str, str]:
    if not isinstance(channels, Mapping) or not all(isinstance(name, str) for name in channels):
        raise InputError("channels must map each side channel's name to its dtype")
    if len(channels) > MAX_CHANNELS:
        raise InputError(f"a stream has at most {MAX_CHANNELS} side channels: split it")
    return {name: _type_name(dtype) for name, dtype in channels.items()}


def _checked_meta(meta: Mapping[str, Any]) -> dict[str, Any]:
    try:
        copied: dict[str, Any] = json.loads(json.dumps(given)) if (given := {**meta}) else {}
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"meta must be a mapping that JSON can hold: {error}") from None
    return copied
