"""Bit-exact coding of any array: differences of its words, in byte planes, through zstandard."""

from typing import Any

import numpy as np

from .._container.records import Bytes, damaged, zstd_compress, zstd_decompress
from .._dtypes import Array

# Second differences turn timestamps and steady scans into near-constants.
_MAX_DIFFERENCES = 2
# The number of differences is chosen on eight rows and this many samples, to save time.
_TRIAL_SAMPLES = 2048


def encode_verbatim(rows: Array) -> bytes:
    words = np.ascontiguousarray(rows).view(_word_type(rows.dtype))
    trial = words[:: max(1, len(words) // 8), :_TRIAL_SAMPLES]
    order = min(range(_MAX_DIFFERENCES + 1), key=lambda n: len(zstd_compress(_planes(trial, n))))
    return bytes([order]) + zstd_compress(_planes(words, order))


def decode_verbatim(data: Bytes, shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    size = shape[0] * shape[1] * dtype.itemsize
    if (
        not data
        or data[0] > _MAX_DIFFERENCES
        or len(planes := zstd_decompress(data[1:], size)) != size
    ):
        raise damaged("a frame's verbatim section has the wrong size")
    word = _word_type(dtype)
    interleaved = np.frombuffer(planes, np.uint8).reshape(word.itemsize, -1).T.copy()
    words = interleaved.view(word).reshape(shape[0], -1)
    if data[0]:
        words = (words >> 1) ^ -(words & 1)
    for _ in range(data[0]):
        words = np.cumsum(words, axis=1, dtype=word)
    return words.view(dtype)


def _word_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(f"<u{min(dtype.itemsize, 8)}")


def _planes(words: Array, order: int) -> bytes:
    for _ in range(order):
        words = np.diff(words, axis=1, prepend=words.dtype.type(0))
    if order:
        # Zigzag, so that small negative differences leave the high planes empty too.
        words = (words << 1) ^ -(words >> (8 * words.itemsize - 1))
    return np.ascontiguousarray(words).view(np.uint8).reshape(-1, words.itemsize).T.tobytes()
