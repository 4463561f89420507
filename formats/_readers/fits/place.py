"""Where a FITS file keeps an array."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple


class FitsPlace(NamedTuple):
    kind: Literal["raw", "heap", "text", "tiles"]
    extents: Callable[[], Iterable[tuple[int, ...]]]
    """An offset and a size: in a heap, for each row. A table's column adds the number of rows and
    their width. For tiles, the offset is that of their table."""
