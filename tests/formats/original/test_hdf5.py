import shutil
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

from support.files import SAMPLES, START, added_noise, info, noise, ok, restored
from support.hdf5 import differences

N = 9000
TOD = noise(6, N)
TIMES = START + np.arange(N) / 100
MARKED = {"@todpack"}

STORAGES = {
    "contiguous": {},
    "big-endian": {"dtype": ">i2"},
    "chunks": {"chunks": (4, 1000)},
    "gzip": {"chunks": (4, 700), "compression": "gzip", "shuffle": True, "fletcher32": True},
    "growing": {"chunks": (6, 512), "compression": "lzf", "maxshape": (6, None), "dtype": "i4"},
    "one chunk": {"chunks": (6, N), "compression": "gzip", "dtype": ">f8"},
    "szip": {"compression": "szip", "dtype": "i2"},
    "scale-offset": {"scaleoffset": 0, "dtype": "i4"},
    "zstd": {**hdf5plugin.Zstd()},
    "bitshuffle": {**hdf5plugin.Bitshuffle(), "dtype": "i4"},
    "blosc": {**hdf5plugin.Blosc()},
    "blosc2": {**hdf5plugin.Blosc2()},
}


def observation(path, storage, tod=TOD, **options):
    with h5py.File(path, "w", **options) as file:
        file.attrs.update(site="Pole", gains=np.arange(6.0), nothing=h5py.Empty("f4"))
        signal = file.create_dataset("obs/signal", data=tod, **storage)
        times = file.create_dataset("obs/time", data=TIMES, compression=storage.get("compression"))
        times.make_scale("time")
        signal.dims[1].attach_scale(times)
        file["obs/flag"] = TOD[0] > 500
        file["obs/ancil/boresight"] = np.ones((N, 4))
        file["kind"] = np.dtype([("a", "i2"), ("b", "f4")])
        file.create_dataset("notes/typed", (3,), file["kind"])
        file["notes/text"] = ["one", "zwölf"]
        file["notes/references"] = np.array([signal.ref, times.ref], h5py.ref_dtype)
        file["notes/soft"], file["notes/hard"] = h5py.SoftLink("/kind"), file["notes/text"]
    with path.open("r+b") as file:
        file.write(b"header" * (options.get("userblock_size", 0) // 6))
    return path


def values(path, name="obs/signal"):
    with h5py.File(path) as file:
        return file[name][()]


@pytest.mark.parametrize("options", [{}, {"libver": "latest", "userblock_size": 1024}])
@pytest.mark.parametrize("storage", STORAGES)
def test_only_the_detectors_differ_and_they_keep_their_storage(tmp_path, storage, options):
    path = observation(tmp_path / "a.h5", STORAGES[storage], **options)
    back = restored(path, "--max-noise", "1%")
    assert differences(path, back) == {"obs/signal:values", *MARKED}
    assert_allclose(added_noise(values(back), values(path)), 0.01, rtol=0.25)
    assert back.stat().st_size < 1.06 * path.stat().st_size
    assert info(tmp_path / "packed.tpk")["attachment_bytes"] < 4000
    assert not differences(path, restored(path, "--lossless"))


@pytest.mark.parametrize("storage", ["contiguous", "big-endian", "chunks"])
def test_without_filters_a_lossless_file_has_the_same_bytes(tmp_path, storage):
    path = observation(tmp_path / "a.h5", STORAGES[storage], userblock_size=512)
    assert restored(path, "--lossless").read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    "storage",
    [{"scaleoffset": 1}, {**hdf5plugin.Zfp(accuracy=4)}, {"scaleoffset": 9, "dtype": "i4"}],
)
def test_a_lossy_filter_adds_no_more_noise(tmp_path, storage):
    path = observation(tmp_path / "a.h5", storage)
    assert "cannot be written back" in ok("compress", path, tmp_path / "a.tpk").err
    assert not differences(path, restored(path))


def test_unwritten_chunks_stay_so(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", libver="latest") as file:
        signal = file.create_dataset(
            "signal", (6, N), "f4", chunks=(2, 1000), maxshape=(6, None), compression=1, fillvalue=7
        )
        signal[:, 1000:5000], signal[2:4] = TOD[:, 1000:5000], TOD[2:4]
    back = restored(path)
    assert differences(path, back) == {"signal:values", *MARKED}
    assert np.all(values(back, "signal")[:2, 5000:] == 7)
    assert np.all(added_noise(values(back, "signal"), values(path, "signal")) < 0.04)


@pytest.mark.parametrize("storage", [{}, {"chunks": (700,)}, {"compression": "gzip"}])
def test_a_table_keeps_its_other_fields(tmp_path, storage):
    fields = [("time", "f8"), ("note", "S5"), ("tod", ">f4", 6), ("mount", [("az", "f4")])]
    table = np.zeros(N, np.dtype(fields, align=True))
    table["time"], table["note"], table["tod"] = TIMES, np.arange(N) % 7, TOD.T
    table["mount"]["az"] = np.sin(TIMES)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("table", data=table, **storage)
    back = values(restored(path, "--max-noise", "1%"), "table")
    assert_allclose(added_noise(back["tod"].T, TOD), 0.01, rtol=0.25)
    assert_array_equal(back[["time", "note", "mount"]], table[["time", "note", "mount"]])
    assert info(tmp_path / "packed.tpk")["attachment_bytes"] < 1500
    assert not differences(path, restored(path, "--lossless"))


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip"}])
@pytest.mark.parametrize("part", ["f4", ">f8", ">i2"])
def test_complex_pairs_keep_their_type(tmp_path, part, storage):
    pairs = np.zeros(TOD.shape, [("re", part), ("im", part)])
    pairs["re"], pairs["im"] = TOD, noise(6, N, seed=1)
    path = observation(tmp_path / "a.h5", storage, pairs)
    back = restored(path, "--max-noise", "1%")
    assert differences(path, back) == {"obs/signal:values", *MARKED}
    for name in ("re", "im"):
        assert_allclose(added_noise(values(back)[name], pairs[name]), 0.01, rtol=0.25)
    assert not differences(path, restored(path, "--lossless"))


def test_chunks_among_those_of_other_datasets_leave_no_gaps(tmp_path):
    storage = {"compression": "gzip", "chunks": (6, 500), "shape": (6, N), "dtype": "i2"}
    path = observation(tmp_path / "a.h5", storage, None, userblock_size=512, track_order=True)
    with h5py.File(path, "r+", rdcc_nbytes=0) as file:
        del file["kind"], file["notes/soft"], file["notes/typed"]
        file.create_dataset("notes/filled", (2,), h5py.string_dtype(), fillvalue="none")[0] = "a"
        other = file.create_dataset("log", (N,), "S1", chunks=(500,))
        for start in range(0, N, 500):
            # These compress better than what comes back, so no new chunk fits an old gap.
            file["obs/signal"][:, start : start + 500] = TOD[:, start : start + 500] // 2 * 2
            other[start : start + 500] = b"x"
        old = file["obs/signal"].id.get_storage_size()
    back = restored(path, "--max-noise", "1%")
    assert differences(path, back) == {"obs/signal:values", *MARKED}
    with h5py.File(back) as file:
        grown = file["obs/signal"].id.get_storage_size() - old
    assert grown > 0
    assert back.stat().st_size < path.stat().st_size + grown + old / 4


def test_a_second_mark_is_added_to_the_first(tmp_path):
    once = restored(observation(tmp_path / "a.h5", {}), "--max-noise", "1%")
    with h5py.File(restored(once, "--max-noise", "2%")) as file:
        first, second = file.attrs["todpack"].splitlines()
    assert b"budget-1%" in first
    assert b"budget-2%" in second


@pytest.mark.parametrize("model", ["NETCDF4", "NETCDF4_CLASSIC"])
def test_netcdf_loads_as_before(tmp_path, model):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=model) as file:
        file.setncatts({f"key{number}": number for number in range(12, 0, -1)})
        file.createDimension("time", None)
        file.createDimension("detector", 6)
        file.createVariable("time", "f8", "time", zlib=True)[:] = TIMES
        file.createVariable("az", "f4", "time")[: N // 2] = 1
        signal = file.createVariable(
            "tod", "i2", ("time", "detector"), zlib=True, fill_value=-1, chunksizes=(600, 6)
        )
        signal.setncatts({"scale_factor": 0.5, "add_offset": 100.0, "units": "K"})
        signal[:] = np.ma.masked_greater(TOD.T, 570)
    back = restored(path, "--max-noise", "1%")
    assert differences(path, back) == {"tod:values", *MARKED}
    with netCDF4.Dataset(back, "a") as file:
        assert (file.data_model, file.ncattrs()[-2:]) == (model, ["key1", "todpack"])
        assert file.todpack.startswith("Lossy")
        assert_array_equal(file["tod"][:].mask, TOD.T > 570)
    with xarray.open_dataset(path) as before, xarray.open_dataset(back) as after:
        assert_allclose((after.tod - before.tod).std(), 20 * 0.02**0.5, rtol=0.15)
    assert not differences(path, restored(path, "--lossless"))


@pytest.mark.parametrize("name", ["toast", "toast_flac", "sotodlib", "sotodlib_flac", "litebird"])
def test_the_pipelines_own_files_come_back(tmp_path, name):
    path = Path(shutil.copy(SAMPLES / f"{name}.h5", tmp_path))
    assert "written back" not in ok("compress", path, tmp_path / "a.tpk").err
    assert not differences(path, restored(path, "--lossless"))


@pytest.mark.parametrize("options", [("--lossless",), ("--max-noise", "1%")], ids=str)
@pytest.mark.parametrize(
    "marker", [np.int64(-(2**63) + 2), np.uint64(2**64 - 2), np.float32(np.inf), -np.inf], ids=str
)
def test_a_marker_that_json_could_round_or_drop_comes_back(tmp_path, marker, options):
    tod = (1000 + TOD[:, :500]).astype(np.asarray(marker).dtype)
    tod[0, 5] = marker
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=tod).attrs["_FillValue"] = marker
    with h5py.File(restored(tmp_path / "a.h5", *options)) as file:
        assert_array_equal(file["data"][:] == marker, tod == marker)
