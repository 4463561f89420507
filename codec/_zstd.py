"""Zstandard, with the output's size bounded before anything is allocated."""

import zstandard

from ._records import Bytes, damaged


def deflate(data: Bytes) -> bytes:
    return zstandard.ZstdCompressor(level=3).compress(data)


def inflate(data: Bytes, limit: int) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(data) <= limit:
            raise damaged("a zstandard section claims an impossible size")
        return zstandard.ZstdDecompressor().decompress(data, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise damaged(f"zstandard: {error}") from None
