"""Changing a FITS header's cards, and leaving every other byte of it as it was."""

import textwrap
import warnings
from typing import IO, Any

import numpy as np

from ...._readers.fits.units import BLOCK
from ..base import MARK

_CARD = 80
_HISTORY_WIDTH = 72
_PUNCTUATION = {*range(0x3A, 0x41), *range(0x5B, 0x61)}  # Never in a CHECKSUM.


class RawHeader:
    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        from astropy.io.fits import Header

        file.seek(start)
        content = file.read(stop - start)
        self._cards = [content[at : at + _CARD] for at in range(0, len(content), _CARD)]
        with warnings.catch_warnings(action="ignore"):
            self.values = Header.fromstring(content)
        """As they were read."""

    def __bytes__(self) -> bytes:
        return b"".join(self._cards)

    def _find(self, key: str) -> int | None:
        start = key.ljust(8).encode()
        return next((at for at, card in enumerate(self._cards) if card.startswith(start)), None)

    def update(self, key: str, value: Any) -> None:
        """If the header has that keyword."""
        from astropy.io.fits import Card

        if (at := self._find(key)) is None:
            return
        with warnings.catch_warnings(action="ignore"):
            old = Card.fromstring(self._cards[at].decode("latin-1"))
            if old.value != value:
                self._cards[at] = Card(key, value, old.comment).image.encode()[:_CARD]

    def blank(self, key: str) -> None:
        if (at := self._find(key)) is not None:
            self._cards[at] = b" " * _CARD

    def add_mark(self, mark: str) -> None:
        lines = [f"HISTORY {line}" for line in textwrap.wrap(mark, _HISTORY_WIDTH)]
        if self._find(MARK.upper()) is None:
            lines.insert(0, f"{MARK.upper():8}= 'lossy   '           / see HISTORY")
        kept = self._cards[: self._find("END")]
        spare = 0  # Blank cards are room that the writer reserved.
        while not kept[-1].strip():
            kept, spare = kept[:-1], spare + 1
        lines += [""] * (spare - len(lines))
        cards = kept + [line.ljust(_CARD).encode() for line in (*lines, "END")]
        self._cards = cards + [b" " * _CARD] * (-len(cards) % (BLOCK // _CARD))

    def update_checksums(self, data_sum: int) -> None:
        self.update("DATASUM", str(data_sum))
        if (at := self._find("CHECKSUM")) is None:
            return
        start, card = b"CHECKSUM= '", self._cards[at]
        comment = card[28:] if card.startswith(start) and card[27:28] == b"'" else b""
        self._cards[at] = (start + b"0" * 16 + b"'" + comment).ljust(_CARD)
        text = _as_checksum(~add_words(data_sum, bytes(self)) & 0xFFFFFFFF)
        self._cards[at] = (start + text + b"'" + comment).ljust(_CARD)


def add_words(total: int, content: bytes) -> int:
    """The standard's sum of 32-bit words, in ones' complement."""
    words = np.frombuffer(content + bytes(-len(content) % 4), ">u4")
    total += int(words.sum(dtype=np.uint64))
    while total >> 32:
        total = (total & 0xFFFFFFFF) + (total >> 32)
    return total


def _as_checksum(value: int) -> bytes:
    """Each byte is spread over four letters or digits, which add up to it."""
    text = bytearray(16)
    for index, byte in enumerate(value.to_bytes(4, "big")):
        parts = [byte // 4 + ord("0")] * 4
        parts[0] += byte % 4
        for pair in (0, 2):
            while _PUNCTUATION.intersection(parts[pair : pair + 2]):
                parts[pair] += 1
                parts[pair + 1] -= 1
        text[index::4] = parts
    return bytes(text[-1:] + text[:-1])  # The value starts one byte before a word does.
