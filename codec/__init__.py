"""Arrays to frames and back."""

from ._errors import FormatError, InputError, TodpackError

__all__ = ["FormatError", "InputError", "TodpackError"]
