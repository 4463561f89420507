"""The calls into other compressors' libraries. Each takes a (detectors, samples) array."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import zstandard

from ..codec.internal import Array

# Values in each call to pcodec, and in each of the batches into which it cuts them.
_PCO_CHUNK, _PCO_BATCH = 2**18, 512


@dataclass(frozen=True)
class Packed:
    """A compressed array: its size in bytes, and the call that decompresses it."""

    size: int
    unpack: Callable[[], Array]


def flac(counts: Array, level: int) -> Packed:
    from flacarray.compress import array_compress
    from flacarray.decompress import array_decompress

    wide = counts.dtype == np.int64
    stream, starts, sizes, _, _ = array_compress(counts, level=level)
    shape = counts.shape
    return Packed(
        stream.nbytes,
        lambda: array_decompress(stream, shape[1], starts, sizes, is_int64=wide).reshape(shape),
    )


def pco(
    values: Array, level: int = 8, delta: int | None = None, taps: int = 0, by_row: bool = False
) -> Packed:
    """`delta` fixes the order of differencing; `taps` asks for linear prediction instead."""
    from pcodec import ChunkConfig, DeltaSpec, ModeSpec, standalone

    options: dict[str, Any] = {"compression_level": level, "enable_8_bit": True}
    if taps and values.itemsize <= 4:
        options.update(delta_spec=DeltaSpec.try_conv1(taps), mode_spec=ModeSpec.classic())
    elif delta is not None:
        options.update(delta_spec=DeltaSpec.try_consecutive(delta), mode_spec=ModeSpec.classic())
    config = ChunkConfig(**options)
    chunks = []
    for row in values if by_row else values.reshape(1, -1):
        for start in range(0, len(row), _PCO_CHUNK):
            chunk = row[start : start + _PCO_CHUNK]
            count = len(chunk)
            # pcodec 1.1 panics when its last batch is shorter than the predictor.
            if 0 < count % _PCO_BATCH < taps:
                chunk = np.pad(chunk, (0, taps), mode="edge")
            chunks.append((count, standalone.simple_compress(chunk, config)))
    shape, dtype = values.shape, values.dtype

    def unpack() -> Array:
        size = shape[0] * shape[1]
        flat, start = np.empty(size + taps, dtype), 0
        for count, chunk in chunks:
            standalone.simple_decompress_into(chunk, flat[start:])
            start += count
        return flat[:size].reshape(shape)

    return Packed(sum(len(chunk) for _, chunk in chunks), unpack)


def sz3(scaled: Array, algorithm: str = "INTERP_LORENZO", flat: bool = False) -> Packed:
    from pysz import sz, szAlgorithm, szConfig, szErrorBoundMode

    config = szConfig()
    config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, 0.5
    config.cmprAlgo = getattr(szAlgorithm, algorithm)
    shape, dtype = scaled.shape, scaled.dtype
    given_shape = (scaled.size,) if flat else shape
    stream, _ = sz.compress(scaled.reshape(given_shape), config)
    return Packed(
        stream.nbytes, lambda: sz.decompress(stream, dtype, given_shape)[0].reshape(shape)
    )


def zfp(scaled: Array, flat: bool = False) -> Packed:
    import zfpy

    shape = scaled.shape
    # zfp's error stays far under its tolerance. These give about the error of rounding.
    stream = zfpy.compress_numpy(scaled.ravel() if flat else scaled, tolerance=2 if flat else 4)
    return Packed(len(stream), lambda: zfpy.decompress_numpy(stream).reshape(shape))


def zstd(values: Array, shuffle: bool) -> Packed:
    """`shuffle` groups the bytes by significance first, as HDF5's and Blosc's filters do."""
    shape, dtype = values.shape, values.dtype
    planes = values.view(np.uint8).reshape(-1, dtype.itemsize if shuffle else 1).T
    stream = zstandard.compress(np.ascontiguousarray(planes).data)
    count = len(planes)

    def unpack() -> Array:
        planes = np.frombuffer(zstandard.decompress(stream), np.uint8).reshape(count, -1)
        return np.ascontiguousarray(planes.T).reshape(-1).view(dtype).reshape(shape)

    return Packed(len(stream), unpack)


def flac_exact(values: Array, level: int) -> Packed:
    """FLAC takes only int32 and int64, so other numbers go as their bit patterns."""
    dtype = values.dtype
    if dtype.itemsize < 4 and dtype.kind != "f":
        widened = flac(values.astype(np.int32), level)
        return Packed(widened.size, lambda: widened.unpack().astype(dtype))
    pattern = np.dtype(f"i{dtype.itemsize}")
    packed = flac(values.view(pattern).astype(f"i{max(dtype.itemsize, 4)}", copy=False), level)
    return Packed(packed.size, lambda: packed.unpack().astype(pattern, copy=False).view(dtype))
