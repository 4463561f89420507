"""What Zarr calls, and how the serializer gets to see the chunk that a write replaces.

Zarr tells a serializer a chunk's shape, type and fill value. It does not tell it the dimensions'
names, the chunk's place in the array, or which samples have been written.
"""

import asyncio
import warnings
from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec, ArrayBytesCodecPartialEncodeMixin
from zarr.abc.store import ByteSetter
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer
from zarr.core.indexing import SelectorTuple

from ...codec import FormatError, InputError, Settings, compress, decompress
from ...codec.internal import (
    DEFAULT_BAND,
    DEFAULT_WINDOW,
    NOISE_RANGE,
    Array,
    nominal_noise,
    whole_number,
)
from .chunk import SHORTEST_PIECE, Chunk, Piece, without_padding
from .time_axis import harmed_axis, likelier_axis

# Beside a filter or compressor, Zarr updates chunks by decoding a batch and then encoding it, in
# one task. This carries the old chunks from the one call to the other.
_DECODED: ContextVar[tuple[Chunk | None, ...]] = ContextVar("decoded", default=())

_FINEST_BUDGET = NOISE_RANGE[0]


@dataclass(frozen=True)
class TodpackCodec(ArrayBytesCodec, ArrayBytesCodecPartialEncodeMixin):
    """Configured as `Settings` is, and by `time_axis`, which is the last unless it is given."""

    is_fixed_size = False

    settings: Settings
    time_axis: int | None = None

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        try:
            stated = {**data.get("configuration", {})}
            # Release 1.0 wrote out its default band, and always a window, but never an axis.
            by_release_1 = "window" in stated and "time_axis" not in stated
            if by_release_1 and stated.get("band") == list(DEFAULT_BAND):
                del stated["band"]
            time_axis = stated.pop("time_axis", None)
            return cls(Settings(**stated), time_axis)
        except TypeError as error:
            raise InputError(
                f"the todpack codec's configuration is invalid ({error}): "
                "use time_axis and the keywords of codec.Settings, such as bits or max_noise"
            ) from None

    def to_dict(self) -> dict[str, Any]:
        stated = {key: value for key, value in asdict(self.settings).items() if value}
        if self.settings.window == DEFAULT_WINDOW:
            del stated["window"]
        if isinstance(self.settings.band, type(DEFAULT_BAND)):
            del stated["band"]
        # `from_dict` takes a window without time_axis for 1.0's, and would drop this band.
        if self.time_axis is not None or {"window", "band"} <= stated.keys():
            stated["time_axis"] = None if self.time_axis is None else int(self.time_axis)
        return {"name": "todpack", "configuration": stated}

    def evolve_from_array_spec(self, array_spec: ArraySpec) -> Self:
        dtype = np.dtype(array_spec.dtype.to_native_dtype())
        if dtype.kind not in "biuf":
            raise InputError(f"todpack stores real numbers, not {dtype}: use another serializer")
        if dtype.name not in ("float32", "float64") and not self.settings.lossless:
            raise InputError(
                f"rounding decoded samples to {dtype} would add noise of its own: "
                "make the array float32 or float64, or configure lossless"
            )
        if self.time_axis is not None:
            axes = max(1, array_spec.ndim)
            whole_number("time_axis", self.time_axis, -axes, axes - 1)
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size depends on the samples")

    async def decode(
        self, chunks_and_specs: Iterable[tuple[Buffer | None, ArraySpec]]
    ) -> Iterable[NDBuffer | None]:
        batch = list(chunks_and_specs)
        chunks = [await self._read(stored, spec) for stored, spec in batch]
        _DECODED.set(tuple(chunks))
        return [
            spec.prototype.nd_buffer.from_numpy_array(self._as_array(chunk.rows, spec))
            if chunk
            else None
            for chunk, (_, spec) in zip(chunks, batch, strict=True)
        ]

    async def encode(
        self, chunks_and_specs: Iterable[tuple[NDBuffer | None, ArraySpec]]
    ) -> Iterable[Buffer | None]:
        batch, decoded = list(chunks_and_specs), _DECODED.get()
        _DECODED.set(())
        olds = decoded if len(decoded) == len(batch) else (None,) * len(batch)
        return [
            None if new is None else await self._write(new.as_numpy_array(), old, spec)
            for (new, spec), old in zip(batch, olds, strict=True)
        ]

    async def _encode_partial_single(
        self,
        byte_setter: ByteSetter,
        chunk_array: NDBuffer,
        selection: SelectorTuple,
        chunk_spec: ArraySpec,
    ) -> None:
        """Every write, if there is no filter or compressor. Even a whole chunk sees the old one."""
        values = chunk_array.as_numpy_array()
        try:
            old = await self._read(await byte_setter.get(chunk_spec.prototype), chunk_spec)
        except FormatError:
            # Writing all of a damaged chunk is the way to restore it.
            if values.size < np.prod(chunk_spec.shape):
                raise
            old = None
        new = self._as_array(old.rows, chunk_spec).copy() if old else _empty(chunk_spec)
        # Zarr drops the axes that an integer selects, even where the selection keeps them.
        new[selection] = values.reshape(np.shape(new[selection])) if values.ndim else values
        merged = chunk_spec.prototype.nd_buffer.from_numpy_array(new)
        if not chunk_spec.config.write_empty_chunks and merged.all_equal(chunk_spec.fill_value):
            await byte_setter.delete()
        else:
            await byte_setter.set(await self._write(new, old, chunk_spec))

    async def _read(self, stored: Buffer | None, spec: ArraySpec) -> Chunk | None:
        if stored is None:
            return None
        return await asyncio.to_thread(Chunk.read, stored.to_bytes(), self._as_rows(_empty(spec)))

    async def _write(self, new: Array, old: Chunk | None, spec: ArraySpec) -> Buffer:
        blob = await asyncio.to_thread(self._encoded, new, old, spec)
        return spec.prototype.buffer.from_bytes(blob)

    def _encoded(self, new: Array, old: Chunk | None, spec: ArraySpec) -> bytes:
        rows = self._as_rows(new.astype(spec.dtype.to_native_dtype(), copy=False))
        # A filter may have changed the type since the configuration was checked.
        if self.settings.lossless or rows.dtype.name not in ("float32", "float64"):
            exact = self.settings if self.settings.lossless else Settings(lossless=True)
            return compress(without_padding(rows, spec.fill_value), **asdict(exact))
        chunk = Chunk.replacing(old, rows, spec.fill_value)
        written = self._as_array(np.where(chunk.written, rows, np.nan), spec)
        if self.time_axis is None and (axis := likelier_axis(written)) is not None:
            raise InputError(
                f"time seems to run along axis {axis} of a chunk of shape {spec.shape}, not the "
                f'last, which would ruin the data: make the array with "time_axis": {axis} in the '
                "todpack configuration (axes count after any transpose filter), or with "
                '"time_axis": -1 if time is last'
            )
        if rows.shape[1] < SHORTEST_PIECE and new.size >= SHORTEST_PIECE:
            _warn(
                f"chunks of shape {spec.shape} are too short in time to measure the noise",
                f'give them {SHORTEST_PIECE} samples or more, or configure "time_axis"',
            )
        if (ready := chunk.ready(old)) is not None:
            self._quantise(chunk, ready, spec)
        return chunk.to_bytes()

    def _quantise(self, chunk: Chunk, ready: Array, spec: ArraySpec) -> None:
        members, columns = np.flatnonzero(ready.any(axis=1)), np.flatnonzero(ready.any(axis=0))
        span = slice(columns[0], columns[-1] + 1)
        samples = np.where(ready, chunk.rows, np.nan)
        # Were time another axis, the error might be too large. Then try the finest budget, and
        # if that fails too, the samples stay exact.
        finest = _budget(self.settings, _FINEST_BUDGET)
        for settings in (_for_length(self.settings, len(columns)), finest):
            blob = compress(samples[members, span], **asdict(settings))
            decoded = samples.copy()
            decoded[members, span] = decompress(blob)
            before, after = (self._as_array(rows, spec) for rows in (samples, decoded))
            if (axis := harmed_axis(before, after, self._axis, self.settings)) is None:
                chunk.add(Piece(members, span, blob), ready)
                return
        _warn(
            f"a chunk of shape {spec.shape} is quieter along axis {axis} than along time",
            f'if that axis is time, make the array with "time_axis": {axis}',
        )

    @property
    def _axis(self) -> int:
        return -1 if self.time_axis is None else self.time_axis

    def _as_rows(self, array: Array) -> Array:
        moved = np.moveaxis(np.atleast_1d(array), self._axis, -1)
        return np.ascontiguousarray(moved).reshape(-1, moved.shape[-1])

    def _as_array(self, rows: Array, spec: ArraySpec) -> Array:
        others = list(spec.shape or (1,))
        del others[self._axis]
        return np.moveaxis(rows.reshape(*others, -1), -1, self._axis).reshape(spec.shape)


def _for_length(settings: Settings, samples: int) -> Settings:
    """A short piece cannot show the floor between lines, so it aims lower.

    At a 1% budget, a half-wave plate's harmonics gave 19% in 512 samples, and 1.7% in 1024.
    """
    noise = settings.max_noise or nominal_noise(settings.bits or 0)
    if samples < 1024 and not settings.plain and noise > _FINEST_BUDGET:
        return _budget(settings, noise / 20)
    return _budget(settings, noise / 2) if samples < 2048 and settings.max_noise else settings


def _budget(settings: Settings, noise: float) -> Settings:
    return replace(settings, bits=None, plain=False, max_noise=max(noise, _FINEST_BUDGET))


def _empty(spec: ArraySpec) -> Array:
    return np.full(spec.shape, spec.fill_value, spec.dtype.to_native_dtype())


def _warn(cause: str, remedy: str) -> None:
    warnings.warn(f"{cause}, so todpack keeps every bit: {remedy}", stacklevel=1)
