"""Peak memory of `todpack compress` and `decompress` on a short and a ten times longer recording.

    python benchmarks/file_memory.py [--megabytes 200 2000] [--only npy g3 ...] [--folder DIR]

Each recording has 1,000 float32 detectors of white noise and is written by its format's own
library. Each figure is the peak resident memory of one process. Needs the environment of
`make test`, and disk for three times the longer recording.
"""

import argparse
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _tables import add_sections, print_table

DETECTORS, RATE = 1000, 152.6
JOBS = ("compress", "decompress", "--original")
NAMES = [f"det{row:04}" for row in range(DETECTORS)]


def write_npy(path: Path, data: np.ndarray) -> None:
    np.save(path, data)


def write_npz(path: Path, data: np.ndarray) -> None:
    np.savez(path, data=data, rate=RATE)


def write_hdf5(path: Path, data: np.ndarray) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file["data"], file["rate"] = data, RATE


def write_chunked_hdf5(path: Path, data: np.ndarray) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=data, chunks=(100, 5000), compression="lzf")


def write_netcdf3(path: Path, data: np.ndarray) -> None:
    import netCDF4

    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.createDimension("time", None)
        file.createDimension("detector", DETECTORS)
        file.createVariable("tod", "f4", ("time", "detector"))[:] = data.T


def write_zarr(path: Path, data: np.ndarray) -> None:
    import zarr

    zarr.create_array(path, data=data, chunks=(100, 5000))


def write_flacarray(path: Path, data: np.ndarray) -> None:
    import flacarray.hdf5
    import h5py

    with h5py.File(path, "w") as file:
        flacarray.hdf5.write_array(data, file, quanta=0.01, level=0)


def write_fits(path: Path, data: np.ndarray) -> None:
    from astropy.io import fits

    column = fits.Column("TOD", f"{DETECTORS}E", array=data.T)
    fits.BinTableHDU.from_columns([column]).writeto(path)


def write_dirfile(path: Path, data: np.ndarray) -> None:
    import pygetdata

    dirfile = pygetdata.dirfile(str(path), pygetdata.RDWR | pygetdata.CREAT)
    for name, row in zip(NAMES, data, strict=True):
        dirfile.add_spec(f"{name} RAW FLOAT32 1")
        dirfile.putdata(name, row)
        dirfile.raw_close(name)
    dirfile.close()


def write_g3(path: Path, data: np.ndarray) -> None:
    from spt3g import core

    writer = core.G3Writer(str(path))
    for first in range(0, data.shape[1], 5000):
        scan = np.ascontiguousarray(data[:, first : first + 5000])
        ends = (first, first + scan.shape[1] - 1)
        times = [core.G3Time(178 * 10**15 + round(end / RATE * 1e8)) for end in ends]
        frame = core.G3Frame(core.G3FrameType.Scan)
        frame["tod"] = core.G3TimestreamMap(NAMES, scan, *times)
        writer(frame)
    writer(core.G3Frame(core.G3FrameType.EndProcessing))


WRITERS = {
    "npy": write_npy,
    "npz": write_npz,
    "h5": write_hdf5,
    "h5-chunked": write_chunked_hdf5,
    "flacarray": write_flacarray,
    "netcdf3": write_netcdf3,
    "zarr": write_zarr,
    "fits": write_fits,
    "dirfile": write_dirfile,
    "g3": write_g3,
}


def write(kind: str, path: Path, megabytes: int) -> None:
    shape = DETECTORS, megabytes * 1_000_000 // (4 * DETECTORS)
    WRITERS[kind](path, np.random.default_rng(0).standard_normal(shape, np.float32))


def peak_megabytes(*arguments: object) -> int:
    command = [sys.executable, "-m", "todpack.cli", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            log.seek(0)
            sys.exit(log.read())
    return round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)


def measure(kind: str, megabytes: int, folder: Path) -> dict[str, int]:
    source, packed = folder / f"in.{kind}", folder / "packed.tpk"
    # A child inherits its parent's peak, so this process must never hold the recording.
    writer = multiprocessing.get_context("spawn").Process(
        target=write, args=(kind, source, megabytes)
    )
    writer.start()
    writer.join()
    peaks = {"compress": peak_megabytes("compress", source, packed)}
    remove(source)
    peaks["--original"] = peak_megabytes("decompress", packed, source, "--original")
    remove(source)
    if kind in ("npz", "h5", "g3"):
        peaks["decompress"] = peak_megabytes("decompress", packed, source)
    return peaks


def remove(path: Path) -> None:
    shutil.rmtree(path) if path.is_dir() else path.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabytes", type=int, nargs=2, default=[200, 2000])
    add_sections(parser, WRITERS)
    parser.add_argument("--folder", help="where to write the recordings")
    options = parser.parse_args()
    subprocess.run([sys.executable, "-c", "import todpack.codec as c; c.warm_up()"], check=True)
    rows = []
    for kind in options.only:
        peaks = []
        for megabytes in options.megabytes:
            with tempfile.TemporaryDirectory(dir=options.folder) as folder:
                peaks.append(measure(kind, megabytes, Path(folder)))
        short, long = peaks
        rows.append([kind, *(f"{short[job]}, {long[job]}" if job in short else "" for job in JOBS)])
    sizes = " and ".join(map(str, options.megabytes))
    print_table(f"Peak resident MB for recordings of {sizes} MB", ["format", *JOBS], rows)


if __name__ == "__main__":
    main()
