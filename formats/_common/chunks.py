"""Going through an array by the chunks or tiles in which a file stores it."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .datasets import Dataset

_VALUES_AT_ONCE = 1 << 21  # A round number that bounds memory.


def grid_of(shape: Sequence[int], chunk: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-length // max(step, 1)) for length, step in zip(shape, chunk, strict=True))


def chunks_of(
    dataset: Dataset, chunk: Sequence[int]
) -> Iterator[tuple[tuple[int, ...], NDArray[Any]]]:
    """Each chunk's place in the grid and its values, in the order that holds the least memory."""
    shape, grid = dataset.shape, grid_of(dataset.shape, chunk)
    layers = [math.prod(shape) // size * step for size, step in zip(shape, chunk, strict=True)]
    axis = int(np.argmin([max(layer, _VALUES_AT_ONCE) for layer in layers]))
    count = max(1, _VALUES_AT_ONCE // layers[axis])
    for first in range(0, grid[axis], count):
        last = min(first + count, grid[axis])
        slab = dataset.read(axis, first * chunk[axis], min(last * chunk[axis], shape[axis]))
        for place in product(*map(range, (*grid[:axis], last - first, *grid[axis + 1 :]))):
            values = slab[box_of(place, chunk)]
            yield (*place[:axis], first + place[axis], *place[axis + 1 :]), values


def box_of(place: Sequence[int], chunk: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(at * step, (at + 1) * step) for at, step in zip(place, chunk, strict=True))
