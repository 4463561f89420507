"""For each format of arrays: where a file keeps its samples, and how to put others there."""

from .base import Keeper
from .dirfile import DIRFILE
from .fits import FITS
from .hdf5 import HDF5
from .netcdf3 import NETCDF3
from .npy import NPY, NPZ
from .zarr import ZARR

KEEPERS: dict[str, Keeper] = {
    "FITS": FITS,
    "netCDF 3": NETCDF3,
    "Zarr": ZARR,
    "dirfile": DIRFILE,
    "npy": NPY,
    "npz": NPZ,
    "HDF5": HDF5,
}
"""By the name that `detect` gives the format. Stored files hold these names."""
