"""Recordings on disk, read and written in chunks."""

from ._archive import Archive
from ._open import open
from ._recording import Recording

__all__ = ["Archive", "Recording", "open"]
