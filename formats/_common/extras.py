"""Optional dependencies, and the message that a user gets when one is missing."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ...codec import TodpackError


class MissingExtraError(TodpackError, ImportError):
    """An optional dependency is not installed."""


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Wrap imports from an extra, so that their failure says how to install it."""
    try:
        yield
    except ModuleNotFoundError as error:
        # Name this Python: any other pip would look for todpack itself in a package index.
        command = shlex.join([sys.executable, "-m", "pip", "install", f"todpack[{extra}]"])
        raise MissingExtraError(
            f"{purpose} needs {error.name}, which is not installed: {command}"
        ) from error
