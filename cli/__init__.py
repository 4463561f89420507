"""The `todpack` command. Its modules import their work lazily, so that --help is quick."""

from ._app import main

__all__ = ["main"]
