"""For each format of arrays: where a file keeps its samples, and how to put others there."""

from .base import Keeper
from .hdf5 import HDF5
from .npy import NPY, NPZ

KEEPERS: dict[str, Keeper] = {
    "npy": NPY,
    "npz": NPZ,
    "HDF5": HDF5,
}
"""By the name that `detect` gives the format. Stored files hold these names."""
