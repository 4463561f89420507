"""Recordings on disk, read and written in chunks."""

from ._archive import Archive
from ._g3_sender import g3_sender
from ._open import open
from ._recording import Recording

__all__ = ["Archive", "Recording", "g3_sender", "open"]
