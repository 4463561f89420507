# Before netCDF4, whose own filters would take their place, and with which h5py cannot write.
import hdf5plugin  # noqa: F401
