"""todpack as a Zarr serializer. Zarr finds it by the name "todpack", through an entry point."""

import asyncio
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from zarr.abc.codec import ArrayBytesCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer, NDBuffer

from ..codec import FormatError, InputError, Settings, compress, decompress


@dataclass(frozen=True)
class TodpackCodec(ArrayBytesCodec):
    """Each chunk is one blob, with time along its last axis. It is configured as `Settings` is."""

    is_fixed_size = False

    settings: Settings

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        try:
            return cls(Settings(**data.get("configuration", {})))
        except TypeError as error:
            raise InputError(
                f"the todpack codec's configuration is invalid ({error}): "
                "use the keywords of codec.Settings, such as bits or max_noise"
            ) from None

    def to_dict(self) -> dict[str, Any]:
        stated = {key: value for key, value in asdict(self.settings).items() if value}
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
        return self

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("the size depends on the samples")

    async def _encode_single(self, chunk_data: NDBuffer, chunk_spec: ArraySpec) -> Buffer:
        rows = _without_padding(_as_rows(chunk_data.as_numpy_array()), chunk_spec.fill_value)
        blob = await asyncio.to_thread(compress, rows, **asdict(self.settings))
        return chunk_spec.prototype.buffer.from_bytes(blob)

    async def _decode_single(self, chunk_data: Buffer, chunk_spec: ArraySpec) -> NDBuffer:
        stored = await asyncio.to_thread(decompress, chunk_data.to_bytes())
        chunk = np.full(chunk_spec.shape, chunk_spec.fill_value, chunk_spec.dtype.to_native_dtype())
        rows = _as_rows(chunk)
        if stored.ndim != 2 or len(stored) != len(rows) or stored.shape[1] > rows.shape[1]:
            raise FormatError(
                f"a chunk of shape {chunk.shape} holds data of shape {stored.shape}: "
                "restore it from another copy"
            )
        rows[:, : stored.shape[1]] = stored
        return chunk_spec.prototype.nd_buffer.from_numpy_array(chunk)


def _as_rows(chunk: NDArray[Any]) -> NDArray[Any]:
    return chunk.reshape(-1, chunk.shape[-1] if chunk.ndim else 1)


def _without_padding(rows: NDArray[Any], fill: Any) -> NDArray[Any]:
    """Zarr pads the last chunk with the fill value, which would pass for a detector going dead."""
    padding = np.full(1, fill, rows.dtype).view(np.uint8)
    cells = np.ascontiguousarray(rows).view(np.uint8).reshape(*rows.shape, -1)
    if (cells[:, -1] != padding).any():
        return rows
    used = np.flatnonzero((cells != padding).any(axis=(0, 2)))
    return rows[:, : used[-1] + 1 if len(used) else 0]
