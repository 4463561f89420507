import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from support.files import noise
from todpack import codec

pytestmark = [
    pytest.mark.filterwarnings("error:.*todpack keeps every bit"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]

BUDGET = {"max_noise": 0.01}
LAYOUTS = {
    "alone": {},
    "compressor": {"compressors": "auto", "fill_value": np.nan},
    "filter": {"filters": [zarr.codecs.TransposeCodec(order=(0, 1))]},
    "shards": {"shards": (32, 4096), "fill_value": np.nan},
}
both_codecs = pytest.mark.parametrize("settings", [BUDGET, {"bits": 3}], ids=["budget", "3 bits"])
every_layout = pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)


def create(path, data, chunks, **configuration):
    serializer = {"name": "todpack", "configuration": configuration}
    zarr.create_array(path, data=data, chunks=chunks, serializer=serializer, compressors=None)
    return zarr.open_array(path)


def test_three_bits_a_sample_up_to_the_ragged_edge(tmp_path):
    data = noise(40, 10_000)
    errors = create(tmp_path, data, (32, 8192), bits=3)[:] - data
    assert np.std(errors[:, :8192]) == pytest.approx(0.19 * 20, rel=0.1)
    assert np.std(errors[:, 8192:]) == pytest.approx(0.19 * 20, rel=0.1)
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert 8 * size / data.size < 3.3


@pytest.mark.parametrize(("shape", "chunks"), [((700,), (256,)), ((2, 3, 50), (2, 2, 32))])
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_lossless_in_any_shape(tmp_path, shape, chunks, dtype):
    data = noise(1, np.prod(shape), dtype).reshape(shape)
    data[..., -5:] = -0.0
    stored = create(tmp_path, data, chunks, lossless=True)[:]
    assert_array_equal(stored, data, strict=True)
    assert stored.tobytes() == data.tobytes()


def test_what_it_cannot_honour_is_refused_before_anything_is_stored(tmp_path):
    with pytest.raises(codec.InputError, match="would add noise"):
        create(tmp_path, noise(2, 99, "int32"), (2, 99), bits=3)
    with pytest.raises(codec.InputError, match="configuration is invalid"):
        create(tmp_path, noise(2, 99), (2, 99), level=3)


def detectors(count=16, samples=5500):
    """Unit white noise, on offsets and a shared drift."""
    rng = np.random.default_rng(1)
    drift = 30 * np.sin(np.arange(samples) / 700) * rng.normal(1, 0.1, (count, 1))
    return (rng.normal(size=drift.shape) + drift + rng.normal(0, 50, (count, 1))).astype("f4")


def empty(path, shape, chunks=(16, 2048), settings=BUDGET, **options):
    serializer = {"name": "todpack", "configuration": settings}
    options = {"compressors": None, "dtype": "f4", **options}
    return zarr.create_array(path, shape=shape, chunks=chunks, serializer=serializer, **options)


def bits(path, data):
    files = [file for file in path.rglob("*") if file.is_file() and file.name != "zarr.json"]
    return 8 * sum(file.stat().st_size for file in files) / data.size


def assert_within_promise(decoded, data, settings=BUDGET):
    increase = np.sqrt(1 + np.mean((decoded - data) ** 2, axis=-1)) - 1
    nominal = settings.get("max_noise", 0.019)
    assert np.median(increase) < 1.2 * nominal
    assert increase.max() < 2 * nominal


def append(array, data):
    array.resize((len(data), 0))
    for start in range(0, data.shape[1], 400):
        array.append(data[:, start : start + 400], axis=1)


def by_detector(array, data):
    for index, row in enumerate(data):
        array[index] = row


def by_region(array, data):
    for start in (3000, 0, 4500, 1500):
        for rows in (slice(8, None), slice(8)):
            array[rows, start : start + 1500] = data[rows, start : start + 1500]


def over_other_data(array, data):
    array[:] = data[:, ::-1]
    array[:] = data


def shrink_and_grow(array, data):
    array[:] = data
    array.resize((len(data), 2100))
    array.append(data[:, 2100:], axis=1)


@both_codecs
@every_layout
@pytest.mark.parametrize(
    ("write", "most_bits"),
    [(append, 10), (by_detector, 4), (by_region, 5), (over_other_data, 4), (shrink_and_grow, 16)],
)
def test_any_order_of_writing_keeps_the_promise(tmp_path, settings, layout, write, most_bits):
    data = detectors()
    array = empty(tmp_path, data.shape, settings=settings, **layout)
    data[5] = array.fill_value
    write(array, data)
    decoded = zarr.open_array(tmp_path)[:]
    assert_array_equal(decoded[5], data[5])
    assert_within_promise(np.delete(decoded, 5, 0), np.delete(data, 5, 0), settings)
    assert bits(tmp_path, data) < most_bits


@both_codecs
@every_layout
def test_updates_leave_the_other_samples_as_they_were(tmp_path, settings, layout):
    array = empty(tmp_path, (16, 2048), settings=settings, **layout)
    array[:] = detectors(16, 2048)
    expected = array[:]
    for step in range(4):
        for where in (np.s_[step], np.s_[:, 200 * step : 200 * step + 150], np.s_[9, 2000]):
            expected[where] += 1
            array[where] = expected[where]
    array.oindex[3, [5, 7]] = expected[3, [5, 7]] = [1, 2]
    array.vindex[[1, 2], [9, 4]] = expected[[1, 2], [9, 4]] = [3, 4]
    array[12, 30:60] = expected[12, 30:60] = array.fill_value
    assert_array_equal(array[:], expected)


def test_what_is_left_of_an_overwritten_chunk_is_not_quantised_again(tmp_path):
    data = detectors(16, 2048)
    array = empty(tmp_path, data.shape)
    array[:] = data
    first = array[0]
    for step in range(1, 4):
        array[:] = np.vstack([array[:1], data[1:] + step])
    assert_array_equal(array[0], first)
    assert_within_promise(array[1:], data[1:] + 3)
    assert bits(tmp_path, data) < 6


@both_codecs
@pytest.mark.parametrize(
    ("shape", "chunks", "axis"),
    [
        ((32768,), (8192,), 0),
        ((2, 8, 2048), (2, 4, 1024), 2),
        ((2, 2048, 8), (2, 2048, 8), 1),
        ((2048, 16), (2048, 16), 0),
    ],
)
def test_any_shape_and_axis(tmp_path, settings, shape, chunks, axis):
    data = detectors(np.prod(shape) // shape[axis], shape[axis])
    array = empty(tmp_path, shape, chunks, {**settings, "time_axis": axis})
    array[:] = np.moveaxis(data.reshape(*np.delete(shape, axis), -1), -1, axis)
    decoded = np.moveaxis(zarr.open_array(tmp_path)[:], axis, -1).reshape(data.shape)
    assert_within_promise(decoded, data, settings)
    assert bits(tmp_path, data) < 5


@both_codecs
@pytest.mark.parametrize("samples", [128, 512, 1024])
def test_short_chunks_allow_for_lines_that_they_cannot_resolve(tmp_path, settings, samples):
    phases = np.random.default_rng(5).uniform(0, 7, (48, 16, 1))
    comb = 0.6 * np.sin(0.058 * np.arange(1, 49)[:, None, None] * np.arange(4096) + phases)
    data = detectors(16, 4096) + comb.sum(axis=0)
    errors = create(tmp_path, data, (16, samples), **settings)[:] - data
    assert np.sqrt(1 + np.mean(errors**2)) - 1 < (0.013 if settings is BUDGET else 0.036)
    assert bits(tmp_path, data) < 8


def test_chunks_too_short_to_measure_are_exact(tmp_path):
    data = detectors(16, 200)
    with pytest.warns(UserWarning, match="too short in time"):
        assert_array_equal(create(tmp_path, data, (16, 50), **BUDGET)[:], data)


def test_xarray_appends_and_dask_regions(tmp_path):
    data = detectors()
    dataset = xr.Dataset({"tod": (("det", "time"), data)})
    serializer = {"name": "todpack", "configuration": BUDGET}
    encoding = {"tod": {"serializer": serializer, "chunks": (16, 2048)}}
    dataset.isel(time=slice(4096)).chunk(time=2048).to_zarr(tmp_path, encoding=encoding)
    dataset.isel(time=slice(4096, None)).to_zarr(tmp_path, append_dim="time")
    for _ in range(3):
        dataset.isel(det=slice(2)).to_zarr(tmp_path, region={"det": slice(0, 2)})
    assert_within_promise(xr.open_zarr(tmp_path).tod.values, data)
    with pytest.raises(codec.InputError, match='"time_axis": 0'):
        dataset.transpose().to_zarr(tmp_path / "t", encoding={"tod": {"serializer": serializer}})


def test_a_wrong_axis_behind_a_filter_is_refused(tmp_path):
    array = empty(tmp_path, (16, 5500), filters=[zarr.codecs.TransposeCodec(order=(1, 0))])
    with pytest.raises(codec.InputError, match='"time_axis": 0'):
        array[:] = detectors()


@both_codecs
@pytest.mark.parametrize("differ_in", ["offset", "gain"])
def test_a_doubtful_axis_costs_bits_and_not_data(tmp_path, settings, differ_in):
    rng = np.random.default_rng(2)
    data, spread = rng.normal(size=(1024, 1024)), rng.normal(size=1024)
    data = data + 20 * spread if differ_in == "offset" else data * np.exp(spread)
    gains = np.exp(spread) if differ_in == "gain" else 1
    with warnings.catch_warnings(action="ignore"):
        decoded = create(tmp_path / "wrong", data, data.shape, **settings)[:]
    assert_within_promise((decoded / gains).T, (data / gains).T, settings)
    create(tmp_path / "right", data.T, data.shape, **settings)
    assert bits(tmp_path / "right", data) < 4


def test_a_wrong_axis_does_not_hide_behind_lines(tmp_path):
    rng = np.random.default_rng(3)
    phases = rng.uniform(0, 7, (128, 1))
    data = rng.normal(size=(128, 2048)) + 3 * np.sin(2.5 * np.arange(2048) + phases)
    assert_within_promise(create(tmp_path, data.T, (2048, 128), **BUDGET)[:].T, data)


def test_a_stated_axis_is_not_refused_but_still_checked(tmp_path):
    data = detectors(128, 1024).T
    assert_within_promise(create(tmp_path / "a", data, data.shape, time_axis=1)[:].T, data.T)
    # Offsets this large pass for copies of one signal, so the codec finds no floor under them.
    data = data + np.random.default_rng(2).normal(0, 1e6, 128)
    with pytest.warns(UserWarning, match="quieter along axis 0"):
        assert_array_equal(create(tmp_path / "b", data, data.shape, time_axis=1)[:], data)


def test_more_detectors_than_samples_is_no_wrong_axis(tmp_path):
    gains = np.exp(np.random.default_rng(4).normal(size=(1024, 1)))
    data = detectors(1024, 256)
    assert_within_promise(create(tmp_path, gains * data, data.shape, **BUDGET)[:] / gains, data)
    assert bits(tmp_path, data) < 6


def test_only_a_stated_band_is_stored(tmp_path):
    def stored(name, **settings):
        array = empty(tmp_path / name, (16, 2048), settings=settings)
        again = pickle.loads(pickle.dumps(zarr.open_array(array.store)))
        return again.serializer.to_dict()["configuration"].get("band")

    assert stored("default") is None
    assert stored("stated", band=[0.1, 0.25]) == (0.1, 0.25)
    assert stored("with window", band=(0.1, 0.25), window=4096) == (0.1, 0.25)
    assert stored("as 1.0 wrote it", band=[0.1, 0.25], window=8192) is None


def test_a_store_of_release_1_opens_and_grows(tmp_path):
    blob = (Path(__file__).parents[1] / "codec/frozen/1/default-3.tpk").read_bytes()
    old = codec.decompress(blob)
    count, samples = old.shape
    empty(tmp_path, old.shape, (count, samples + 50), dtype=old.dtype)
    metadata = json.loads((tmp_path / "zarr.json").read_text())
    metadata["codecs"][0]["configuration"] = {"bits": 3, "window": 8192, "band": [0.1, 0.25]}
    (tmp_path / "zarr.json").write_text(json.dumps(metadata))
    (tmp_path / "c/0").mkdir(parents=True)
    (tmp_path / "c/0/0").write_bytes(blob)
    array = zarr.open_array(tmp_path)
    array.append(old[:, :20], axis=1)
    assert_array_equal(array[:], np.hstack([old, old[:, :20]]))


def test_a_damaged_chunk_is_reported_and_can_be_restored(tmp_path):
    data = detectors(16, 2048)
    array = empty(tmp_path, data.shape)
    array[:, :1500] = data[:, :1500]
    (tmp_path / "c/0/0").write_bytes((tmp_path / "c/0/0").read_bytes()[:-1])
    with pytest.raises(codec.FormatError, match="checksum"):
        array[0] = 1
    array[:] = data
    assert_within_promise(array[:], data)


def test_an_axis_that_the_array_lacks_is_refused(tmp_path):
    with pytest.raises(codec.InputError, match="time_axis"):
        empty(tmp_path, (16, 2048), settings={"time_axis": 2})
