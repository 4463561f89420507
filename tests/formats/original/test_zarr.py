import json
import shutil
import zipfile

import numcodecs
import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_array_equal

from support.counts import COUNTS, LOSSY, TIMES, N, check_noise
from support.files import noise, ok, refused, restored
from todpack.formats._original.keepers import KEEPERS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FLOATS = noise(8, N)


def write(path, values=COUNTS, version=3, **settings):
    root = zarr.open_group(path, mode="w", zarr_format=version, attributes={"site": "Pole"})
    scan = root.create_group("scan")
    # With `data=`, zarr 3.1.0 writes the chunks of one shard at once, and damages it.
    form = {"shape": values.shape, "dtype": values.dtype, "chunks": (3, 2500)}
    scan.create_array("tod", **form | settings)[...] = values
    scan.create_array("time", data=TIMES)
    root.create_array("gains", data=np.eye(3))
    return path


def files(path):
    return {p.relative_to(path).as_posix(): p.read_bytes() for p in path.rglob("*") if p.is_file()}


STORES = {
    "3": {},
    "2": {"version": 2, "order": "F", "filters": [numcodecs.Delta("i2")]},
    "nested": {"version": 2, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
    "shards": {"chunks": (2, 1000), "shards": (6, 4000)},
    "quantize": {"version": 2, "values": FLOATS / 7, "filters": [numcodecs.Quantize(0, "f4")]},
    "scaled": {
        "version": 2,
        "values": FLOATS.astype("f8"),
        "filters": [numcodecs.FixedScaleOffset(500, 0.15, "f8", "i1")],
    },
}


@pytest.mark.parametrize("kind", STORES)
def test_only_the_detectors_and_the_mark_differ(tmp_path, kind):
    path = write(tmp_path / "a.zarr", **STORES[kind])
    zarr.consolidate_metadata(path)
    before = files(path)
    assert files(restored(path, "--lossless")) == before
    for options, most in LOSSY:
        back = restored(path, *options)
        after, root = files(back), zarr.open_group(back, use_consolidated=True)
        described = check_noise(back, root["scan/tod"][:], zarr.open(path)["scan/tod"][:], most)
        assert described["attachment_bytes"] < 2500
    assert after.keys() == before.keys()
    changed = {name for name in before if after[name] != before[name] and "tod/" not in name}
    assert changed in ({"zarr.json"}, {".zattrs", ".zmetadata"})
    assert root.attrs["site"] == "Pole"
    assert root.attrs["todpack"] == zarr.open_group(back, use_consolidated=False).attrs["todpack"]


@pytest.mark.parametrize("shards", [None, (6, 5000)])
def test_absent_chunks_stay_absent(tmp_path, shards):
    values = FLOATS.copy()
    values[:3, 2500:5000] = values[6:, 5000:] = 500
    path = write(tmp_path / "a.zarr", values, fill_value=500, shards=shards)
    back = restored(path)
    assert files(back).keys() == files(path).keys()
    assert_array_equal(zarr.open(back)["scan/tod"][:3, 2500:5000], 500)


@pytest.mark.parametrize(
    "settings",
    [
        {"version": 2, "filters": [numcodecs.BitRound(8)]},
        {"version": 2, "filters": [numcodecs.Delta("f4")]},
        {"serializer": {"name": "todpack", "configuration": {"bits": 3}}, "chunks": (8, N)},
    ],
)
def test_a_lossy_codec_is_not_run_again(tmp_path, settings):
    path = write(tmp_path / "a.zarr", FLOATS, **settings)
    assert "own bytes travel" in ok("compress", path, tmp_path / "a.tpk").err
    assert files(restored(path) / "scan") == files(path / "scan")


@pytest.mark.parametrize("top", [".", "a.zarr"])
def test_a_zip_of_what_xarray_wrote(tmp_path, top):
    values = np.where(np.arange(N) % 1000, COUNTS / 4, np.nan)
    encoding = {"tod": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -999}}
    original = xarray.Dataset({"tod": (("det", "time"), values)}, {"time": TIMES})
    original.to_zarr(folder := tmp_path / "a.zarr", zarr_format=2, encoding=encoding)
    shutil.make_archive(folder, "zip", folder if top == "." else tmp_path, top)
    path = tmp_path / "a.zarr.zip"
    for options in (("--lossless",), ()):
        with zipfile.ZipFile(restored(path, *options)) as back, zipfile.ZipFile(path) as old:
            methods = [
                {i.filename: (i.compress_type, i.external_attr) for i in z.infolist()}
                for z in (back, old)
            ]
            back.extractall(tmp_path / "back")
        assert methods[0] == methods[1]
        found = xarray.load_dataset(tmp_path / "back" / top, engine="zarr")
        assert found.identical(original) == bool(options)
    assert_array_equal(np.isnan(found.tod), np.isnan(values))
    assert found.todpack.startswith("Lossy")
    assert ".zarr.zip" in refused(
        "decompress", tmp_path / "packed.tpk", tmp_path / "b.zarr", "--original"
    )


def test_a_lone_array_and_marks_that_add_up(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=FLOATS, zarr_format=2)
    back = zarr.open(restored(restored(tmp_path / "a.zarr")))
    assert back.attrs["todpack"].count("Lossy") == 2


def test_only_a_store_is_replaced_and_only_by_force(tmp_path):
    path, packed = write(tmp_path / "a.zarr"), tmp_path / "a.tpk"
    before = files(path)
    ok("compress", path, packed, "--lossless")
    assert "--force" in refused("decompress", packed, path, "--original")
    (path / "stale").touch()
    ok("decompress", packed, path, "--original", "--force")
    assert files(path) == before
    (other := tmp_path / "other").mkdir()
    (other / "notes").touch()
    ok("decompress", packed, other, "--original", "--force")
    assert sorted(one.name for one in other.iterdir()) == ["a.zarr", "notes"]
    inside = shutil.copy(packed, path)
    assert "holds the input" in refused("decompress", inside, path, "--original", "--force")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"compressor": {"id": "pickle"}}, "never run"),
        ({"filters": [{"id": "sharding_indexed"}, {"id": "pickle"}]}, "never run"),
        ({"dimension_separator": "/../../"}, "separator"),
    ],
)
def test_metadata_from_a_tpk_file_is_not_trusted(tmp_path, monkeypatch, change, cause):
    path, keeper = write(tmp_path / "a.zarr", version=2), KEEPERS["Zarr"]

    def put_together(assembly, output):
        file = assembly.folder / "scan/tod/.zarray"
        file.write_text(json.dumps(json.loads(file.read_text()) | change))
        keeper.put_together(assembly, output)

    monkeypatch.setitem(KEEPERS, "Zarr", keeper._replace(put_together=put_together))
    ok("compress", path, tmp_path / "a.tpk")
    error = refused("decompress", tmp_path / "a.tpk", tmp_path / "b.zarr", "--original")
    assert "make no file" in error
    assert cause in error
    assert sorted(one.name for one in tmp_path.iterdir()) == ["a.tpk", "a.zarr"]
