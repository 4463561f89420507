"""Arrays to frames and back. No files, sockets or clocks."""

from ._compress import compress, decompress, warm_up
from ._container.description import Stream
from ._decoder import Block, Decoder
from ._encoder import Encoder
from ._errors import FormatError, InputError, TodpackError
from ._settings import Settings

__all__ = [
    "Block",
    "Decoder",
    "Encoder",
    "FormatError",
    "InputError",
    "Settings",
    "Stream",
    "TodpackError",
    "compress",
    "decompress",
    "warm_up",
]
