"""Scratch memory that is kept between frames.

Fresh memory for every frame would cost as much in page faults as the kernels take.
"""

import math
import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from .._dtypes import Array

Build = TypeVar("Build", bound=Callable[..., Any])

_CACHE_LINE = 64
# A frame asks one buffer for a few shapes at most.
_MOST_VIEWS = 8


class Workspace(threading.local):
    """One buffer for each thread. Give each use its own, as a private constant of its module."""

    def __init__(self) -> None:
        self._memory: Array = np.empty(0, np.uint8)
        self._views: dict[object, Array] = {}

    def array(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        """An aligned array of stale values, valid until this thread asks this buffer again."""
        if (view := self._views.get((shape, dtype))) is not None:
            return view
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if len(self._memory) < size or len(self._views) >= _MOST_VIEWS:
            self._views.clear()
        if len(self._memory) < size:
            memory = np.empty(size + _CACHE_LINE, np.uint8)
            self._memory = memory[-memory.ctypes.data % _CACHE_LINE :][:size]
        view = self._views[shape, dtype] = np.ndarray(shape, dtype, self._memory)
        return view


def per_thread(build: Build) -> Build:
    """For a function that gathers a kernel's working memory: each thread keeps its last results."""
    own = threading.local()

    @wraps(build)
    def kept(*shape: int) -> Any:
        if not hasattr(own, "build"):
            own.build = lru_cache(_MOST_VIEWS)(build)
        return own.build(*shape)

    return cast(Build, kept)
