"""Optional dependencies, and the message that a user gets when one is missing."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..codec import TodpackError


class MissingExtraError(TodpackError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Wrap imports from an extra, so that their failure says how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs {error.name}, which is not installed: pip install 'todpack[{extra}]'"
        ) from error
