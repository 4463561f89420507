"""Freezes a compressed recording of each format, and a Zarr array that was written in parts.

cd tests && python -m support.frozen_files formats/frozen/VERSION
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pygetdata
import zarr
from astropy.io import fits
from scipy.io import netcdf_file

from support.files import SAMPLES, START, load, noise, ok


def write_recordings(folder):
    tod, times = noise(3, 200), START + np.arange(200) / 10
    np.save(folder / "a.npy", tod)
    np.savez(folder / "a.npz", data=tod, time=times, names=["a", "b", "c"])
    with netcdf_file(folder / "a.nc", "w") as file:
        file.createDimension("time", None), file.createDimension("detector", 3)
        file.createVariable("time", "d", ("time",))[:] = times
        file.createVariable("data", "h", ("time", "detector"))[:] = tod.T
    columns = [fits.Column("TIME", "D", "s", array=times), fits.Column("DATA", "3E", array=tod.T)]
    fits.BinTableHDU.from_columns(columns).writeto(folder / "table.fits")
    fits.CompImageHDU(tod.astype("i2")).writeto(folder / "tiles.fits")
    zarr.save_group(str(folder / "a.zarr"), data=tod, time=times)
    dirfile = pygetdata.dirfile(str(folder / "a.dirfile"), pygetdata.CREAT | pygetdata.RDWR)
    for row, values in enumerate(tod):
        dirfile.add_spec(f"det{row} RAW FLOAT32 5")
        dirfile.putdata(f"det{row}", values)
    dirfile.close()
    for name in ("so3g.g3", "sotodlib_flac.h5", "toast.h5"):
        shutil.copy(SAMPLES / name, folder)
    return sorted(folder.iterdir())


def write_array(path):
    """Its chunk has two pieces, exact samples, and some that were never written."""
    serializer = {"name": "todpack", "configuration": {"bits": 3}}
    shape = {"shape": (12, 1100), "chunks": (12, 1100), "dtype": "float32"}
    array = zarr.create_array(path, **shape, serializer=serializer, compressors=None)
    array[:4], array[4:8], array[8, :50] = noise(4, 1100), noise(4, 1100, seed=1), noise(1, 50)[0]
    return array[:]


def restore(packed, folder):
    """The samples of the original that this file gives back."""
    ok("decompress", packed, folder / packed.stem, "--original")
    return load(folder / packed.stem).data


if __name__ == "__main__":
    frozen = Path(sys.argv[1])
    frozen.mkdir(parents=True)
    expected = {"array": write_array(frozen / "array.zarr")}
    with tempfile.TemporaryDirectory() as originals, tempfile.TemporaryDirectory() as restored:
        for path in write_recordings(Path(originals)):
            ok("compress", path, packed := frozen / f"{path.name}.tpk")
            expected[path.name] = restore(packed, Path(restored))
    np.savez_compressed(frozen / "expected.npz", **expected)
