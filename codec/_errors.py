"""The errors that todpack raises on purpose. Each message names a cause and a remedy."""

from numbers import Integral


class TodpackError(Exception):
    """Base of every error that is the input's or the environment's fault, not todpack's."""


class InputError(TodpackError, ValueError):
    """Data or settings that todpack cannot work with."""


class FormatError(TodpackError, ValueError):
    """Compressed data that is damaged, truncated or written by a newer todpack."""

    def __init__(self, *args: object, cause: str | None = None) -> None:
        super().__init__(*args)
        self.cause = cause or str(self)
        """What is wrong, without the remedy, for a caller that has a better one."""


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if type(value) is int and low <= value <= high:
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)
