import json
import pickle
import shutil

import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from support.files import START, load, noise, ok, refused

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
DATA, NAMES = noise(3, 500), ["b10", "b2", "é"]


def write(path, version=3, data=DATA, **encoding):
    times = np.datetime64(int(START), "s") + np.arange(500) * np.timedelta64(20, "ms")
    scan = xarray.Dataset(
        {"signal": (("time", "det"), data.T, {"units": "pW"}), "az": ("time", np.arange(500.0))},
        {"time": times, "det": np.array(NAMES, object)},
    )
    scan.to_zarr(path, zarr_format=version, encoding={"signal": {"chunks": (100, 2), **encoding}})
    return path


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("zipped", [None, "content", "folder"])
def test_what_xarray_wrote(tmp_path, version, zipped):
    path = write(tmp_path / "a.zarr", version)
    if zipped:
        where = (path,) if zipped == "content" else (tmp_path, "a.zarr")
        path = shutil.make_archive(path, "zip", *where)
    found = load(path, chunk=170)
    assert_array_equal(found.data, DATA, strict=True)
    assert_allclose(found.channels["time"], START + np.arange(500) / 50, rtol=0, atol=1e-6)
    assert_array_equal(found.channels["az"], np.arange(500))
    assert (list(found.stream.names), found.stream.units, found.notices) == (NAMES, "pW", "")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("packing", [{}, {"dtype": "int16", "scale_factor": 0.1}])
def test_missing_values_read_as_in_xarray(tmp_path, version, packing):
    data = np.where(DATA > 530, np.nan, DATA)
    path = write(tmp_path / "a.zarr", version, data, _FillValue=-999, **packing)
    found = load(path).data
    assert_array_equal(np.isnan(found), np.isnan(data))
    assert_allclose(found, xarray.open_zarr(path, chunks=None).signal.T, rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (2, 400)}], ids=str
)
def test_absent_chunks_of_a_bare_array_are_counted(tmp_path, options):
    path, attrs = tmp_path / "a", {"rate": 50, "names": NAMES}
    array = zarr.create_array(
        path, shape=(3, 500), chunks=(1, 100), dtype="f4", attributes=attrs, **options
    )
    array[:, :300] = DATA[:, :300]
    found = load(path, chunk=20)
    assert_array_equal(found.data, array[:])
    assert (list(found.stream.names), found.stream.rate) == (NAMES, 50)
    assert "6 of its 15 chunks are not in the store" in found.notices


def test_todpacks_own_codec_states_its_time_axis_and_its_loss(tmp_path):
    array = zarr.create_array(
        tmp_path / "a.zarr",
        data=noise(4, 2048).T,
        chunks=(2048, 4),
        filters=[zarr.codecs.TransposeCodec(order=(1, 0))],
        serializer={"name": "todpack", "configuration": {"bits": 3, "time_axis": 1}},
        compressors=None,
    )
    found = load(tmp_path / "a.zarr")
    assert_array_equal(found.data, array[:].T)
    assert "already compressed it lossily" in found.notices


def test_groups_and_records(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", zarr_format=2)
    root.create_array("obs/rate", data=np.array(50.0))
    root.create_array("obs/table", data=np.rec.fromarrays(DATA, names="det0,det1,det2"))
    found = load(tmp_path / "a.zarr")
    assert_array_equal(found.data, DATA)
    assert (found.stream.name, found.stream.rate) == ("obs/table/det*", 50)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("lost", ["folder", "metadata", "half a chunk"])
def test_a_lost_signal_is_an_error(tmp_path, version, lost):
    signal = write(tmp_path / "a.zarr", version) / "signal"
    if lost == "folder":
        shutil.rmtree(signal)
    elif lost == "metadata":
        (signal / {2: ".zarray", 3: "zarr.json"}[version]).unlink()
    else:
        chunk = signal / {2: "1.0", 3: "c/1/0"}[version]
        chunk.write_bytes(chunk.read_bytes()[:400])
    cause = "damaged or truncated" if lost == "half a chunk" else "is missing"
    assert cause in refused("info", signal.parent)


def test_nothing_is_unpickled(tmp_path):
    path = tmp_path / "a.zarr"
    zarr.create_array(path, data=DATA, chunks=DATA.shape, zarr_format=2, compressors=None)
    metadata = json.loads((path / ".zarray").read_text())
    (path / ".zarray").write_text(json.dumps({**metadata, "filters": [{"id": "pickle"}]}))
    (path / "0.0").write_bytes(pickle.dumps(DATA))
    assert "Python objects are never read" in refused("info", path)


def test_a_store_is_one_recording_and_takes_no_output(tmp_path):
    store = write(tmp_path / "in" / "scan.zarr")
    for source in (store.parent, store.parent / "**"):
        ok("compress", source, f"{tmp_path}/out/", "--force")
        assert [path.name for path in (tmp_path / "out").iterdir()] == ["scan.tpk"]
    assert 0 < np.std(load(tmp_path / "out" / "scan.tpk").data - DATA) < 0.25 * np.std(DATA)
    for output in (store, store / "a.tpk", f"{store}/new/"):
        assert "in the Zarr store" in refused("compress", store, output)
