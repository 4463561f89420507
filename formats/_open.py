"""`formats.open`, and the table of readers that it chooses from."""

import os
from pathlib import Path

from ..codec import InputError
from ._archive.reader import Archive
from ._common.detect import detect
from ._common.folders import holds_recordings
from ._common.read_options import ReadOptions
from ._common.recording import Recording, translate_errors
from ._readers.dirfile import list_dirfile
from ._readers.fits.units import list_fits
from ._readers.g3.process import open_g3
from ._readers.hdf5 import list_hdf5
from ._readers.netcdf3 import list_netcdf3
from ._readers.npy import list_npy, list_npz
from ._readers.zarr import list_zarr
from ._signal.array_recording import ArrayRecording, GroupLister

# By the name that `detect` gives the format.
_LISTERS: dict[str, GroupLister] = {
    "npy": list_npy,
    "npz": list_npz,
    "FITS": list_fits,
    "HDF5": list_hdf5,
    "netCDF 3": list_netcdf3,
    "Zarr": list_zarr,
    "dirfile": list_dirfile,
}


def open(
    path: str | os.PathLike[str],
    *,
    signal: str | None = None,
    rate: float | None = None,
    time_axis: int | None = None,
    time: str | None = None,
) -> Recording:
    """Open a G3, HDF5, netCDF, FITS, .npy, .npz or .tpk file, a dirfile, Zarr store or archive.

    The format is told from the content. Where the file leaves a choice open, the error lists
    the possible values of the option that settles it.

    path: the file, or the folder of a dirfile, a Zarr store or an archive.
    signal: the dataset, key, column, list of columns or stream that holds the detectors.
    rate: samples a second, if the file does not say or is wrong.
    time_axis: the axis along which time runs: 0 or 1, or a higher one in a cube.
    time: the column that holds the times, if there are several.
    """
    path = Path(path)
    options = ReadOptions(signal=signal, rate=rate, time_axis=time_axis, time=time)
    kind = detect(path)
    if kind == "archive" and not holds_recordings(path):
        raise InputError(f"{path} holds no recordings: name a file, or a folder that has some")
    with translate_errors(path):
        if kind in ("tpk", "archive"):
            options.refuse_layout("a .tpk file or archive")
            archive = Archive(path, stream=signal)
            if rate is not None:
                archive._assume_rate(rate)
            return archive
        if kind == "G3":
            return open_g3(path, options)
        return ArrayRecording(path, kind, _LISTERS[kind], options)
