"""Scratch memory that is kept between frames.

Fresh memory for every frame would cost as much in page faults as the kernels take.
"""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from .._dtypes import Array

_CACHE_LINE = 64


class Workspace(threading.local):
    """One buffer for each thread. Give each use its own, as a private constant of its module."""

    _memory: Array = np.empty(0, np.uint8)

    def array(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        """An aligned array of stale values, valid until this thread asks this buffer again."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if len(self._memory) < size:
            memory = np.empty(size + _CACHE_LINE, np.uint8)
            self._memory = memory[-memory.ctypes.data % _CACHE_LINE :][:size]
        return np.ndarray(shape, dtype, self._memory)
