"""For each format of arrays: where a file keeps its samples, and how to put others there."""

from .base import Keeper
from .npy import NPY, NPZ

KEEPERS: dict[str, Keeper] = {
    "npy": NPY,
    "npz": NPZ,
}
"""By the name that `detect` gives the format. Stored files hold these names."""
