"""Recordings on disk, read and written in chunks."""

from ._archive.reader import Archive
from ._common.recording import Recording
from ._g3_sender import g3_sender
from ._open import open

__all__ = ["Archive", "Recording", "g3_sender", "open"]
