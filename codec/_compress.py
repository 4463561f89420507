"""Whole arrays to bytes and back."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ._container.header import MAX_ROWS
from ._container.records import Bytes, split, unpack
from ._decoder import SafeSpanReader, as_bytes, decode_spans
from ._dtypes import Array, as_samples, lossy_type
from ._encoder import StreamEncoder, describe
from ._errors import FormatError
from ._settings import DEFAULT_BAND, DEFAULT_WINDOW, Settings
from ._threads import thread_count


def compress(
    tod: ArrayLike,
    bits: int | None = None,
    *,
    plain: bool = False,
    max_noise: float | None = None,
    lossless: bool = False,
    window: int = DEFAULT_WINDOW,
    band: tuple[float, float] = DEFAULT_BAND,
    frame_samples: int | None = None,
    threads: int = 1,
) -> bytes:
    """Compress a (detectors, samples) or 1-D array, at 3 bits a sample unless told otherwise.

    The keywords are those of `Settings`. The bytes do not depend on `threads`.
    """
    settings = Settings(
        bits=bits,
        plain=plain,
        max_noise=max_noise,
        lossless=lossless,
        window=window,
        band=band,
        frame_samples=frame_samples,
    )
    samples = as_samples(tod)
    if not samples.shape[-1] and not lossless:
        # No frame will say that the codec was lossy, so the description names the decoded type.
        samples = samples.astype(lossy_type(samples.dtype))
    encoder = StreamEncoder(describe(samples, {}), settings, thread_count(threads))
    return b"".join((*encoder.write(samples, {}, flush=True), encoder.end(last=True)))


def decompress(blob: Bytes, *, threads: int = 1) -> Array:
    """The array that `blob` holds. Raises FormatError if it is damaged, truncated or too new.

    Lossless data has its own type again. Lossy data is float32 if it was, and otherwise float64.
    """
    threads = thread_count(threads)
    reader = SafeSpanReader()
    spans = [span for record in split(as_bytes(blob)) if (span := reader.read(record))]
    reader.finish()
    if len(reader.described) != 1 or any(
        (before.stop, before.dtype) != (after.position, after.dtype)
        for before, after in pairwise(spans)
    ):
        raise FormatError(
            "the data has gaps, or changes its detectors or type, so it is not one array: "
            "read it with codec.Decoder or todpack.formats.open"
        )
    [stream] = reader.described
    for span in spans:
        for _, record in span.channels.values():
            unpack(record)
    data = decode_spans(spans, threads) if spans else np.empty((stream.detectors, 0), stream.dtype)
    return data[0] if stream.flat else data


def warm_up() -> None:
    """Compile every kernel, or load it from the cache, so that no later call has to."""
    # A shared signal, a hole, a spike and a rescue bring in kernels that plain noise would not.
    rng = np.random.default_rng(0)
    tod = rng.normal(size=(20, 512)) + 30 * rng.normal(size=512)
    tod[0, 9], tod[1, 99] = np.nan, 1e6
    tod[2, :256] += 30 * rng.normal(size=256)
    decompress(compress(tod.astype(np.float32)))
    decompress(compress(tod, max_noise=0.01))
    decompress(compress(tod, lossless=True))
    compress(rng.integers(99, size=512, dtype=np.int32))
    # Several frames, which look for partners in each other.
    compress(rng.normal(size=(MAX_ROWS + 1, 256)))
