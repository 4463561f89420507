"""What a file's stored numbers mean: scaling, sign and missing values."""

from .._common.datasets import Dataset


def physical(stored: Dataset) -> Dataset:
    """The values that `stored` stands for."""
    return stored
