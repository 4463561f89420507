"""The errors that todpack raises on purpose. Each message names a cause and a remedy."""


class TodpackError(Exception):
    """Base of every error that is the input's or the environment's fault, not todpack's."""


class InputError(TodpackError, ValueError):
    """Data or settings that todpack cannot work with."""


class FormatError(TodpackError, ValueError):
    """Compressed data that is damaged, truncated or written by a newer todpack."""
