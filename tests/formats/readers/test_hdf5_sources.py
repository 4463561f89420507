"""Links, virtual datasets, raw storage and filters."""

import os
import subprocess
import sys
from contextlib import ExitStack

import h5py
import hdf5plugin
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.files import load, noise, refused
from todpack.formats._readers.hdf5 import list_hdf5

DATA = noise(4, 200)


def write(path, **members):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file.update(members)
    return path


def virtual(path, *sources):
    """A file whose `data` is the sources, one after another in time."""
    layout, step = h5py.VirtualLayout(DATA.shape, "f4"), 200 // len(sources)
    for at, (name, member) in zip(range(0, 200, step), sources, strict=True):
        layout[:, at : at + step] = h5py.VirtualSource(name, member, (4, 200))[:, :step]
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("data", layout)
    return path


def refusal(path):
    return refused("compress", path, path.with_suffix(".tpk"), "--lossless")


def test_linked_members_have_their_names_in_this_file(tmp_path):
    write(tmp_path / "part.h5", **{"elsewhere/x": DATA})
    path = write(tmp_path / "a.h5", wafer=h5py.ExternalLink("part.h5", "elsewhere"))
    found = load(path)
    assert found.stream.name == "wafer/x"
    assert_array_equal(found.data, DATA)


@pytest.mark.parametrize(
    ("link", "words"),
    [
        (h5py.ExternalLink("gone.h5", "x"), "'gone.h5', which cannot be found"),
        (h5py.ExternalLink("part.h5", "y"), "'y' in 'part.h5', which lacks it"),
        (h5py.SoftLink("/gone"), "'/gone', which is absent"),
        (h5py.SoftLink("/det2"), "'/det2', which is absent"),
    ],
)
def test_a_detector_behind_a_broken_link_is_an_error(tmp_path, link, words):
    write(tmp_path / "part.h5", x=DATA[2])
    said = refusal(write(tmp_path / "a.h5", det0=DATA[0], det1=DATA[1], det2=link))
    assert "det2" in said
    assert words in said


def test_second_names_and_loops_are_listed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["obs/tod"], file["obs/none"] = DATA, h5py.Empty("f4")
        file["obs/up"], file["same"] = file["/"], file["obs"]
    found = load(tmp_path / "a.h5")
    assert_array_equal(found.data, DATA)
    with ExitStack() as resources:
        groups = list_hdf5(tmp_path / "a.h5", resources)
    listed = {group.path(name) for group in groups for name in group.datasets}
    assert listed == {f"{a}/{b}" for a in ("obs", "same") for b in ("tod", "none", "up")}


@pytest.mark.parametrize("fault", ["file", "dataset", "short", "moved"])
def test_a_virtual_dataset_needs_all_of_its_sources_and_theirs(tmp_path, fault):
    write(tmp_path / "parts" / "0.h5", x=DATA[:, :100])
    second = write(tmp_path / "parts" / "1%.h5", x=DATA[:, 100:])
    virtual(tmp_path / "inner.h5", ("parts/0.h5", "x"), ("parts/1%%.h5", "x"))
    path = virtual(tmp_path / "a.h5", ("/another/machine/inner.h5", "data"))
    assert_array_equal(load(path).data, DATA)
    second.rename(tmp_path / ("1%.h5" if fault == "moved" else "other"))
    if fault in ("dataset", "short"):
        write(second, **({"y": DATA} if fault == "dataset" else {"x": DATA[:, :99]}))
    assert "parts/1%.h5' cannot be found" in refusal(path)


def test_sources_are_sought_under_the_prefix(tmp_path, monkeypatch):
    write(tmp_path / "store" / "part.h5", x=DATA)
    path = virtual(tmp_path / "a.h5", ("part.h5", "x"))
    monkeypatch.setenv("HDF5_VDS_PREFIX", f"/nowhere:{tmp_path / 'store'}")
    assert_array_equal(load(path).data, DATA)
    monkeypatch.setenv("HDF5_VDS_PREFIX", "/nowhere")
    assert "part.h5" in refusal(path)


@pytest.mark.parametrize("hole", [0, 2])
@pytest.mark.parametrize("names", [("p%b.h5", "x"), ("p.h5", "x%b")])
def test_a_hole_among_numbered_sources_is_an_error(tmp_path, names, hole):
    def place(block):
        return [name.replace("%b", str(block)) for name in names]

    for block in range(4):
        with h5py.File(tmp_path / place(block)[0], "a") as file:
            file[place(block)[1]] = DATA[:, 50 * block : 50 * block + 50]
    space = h5py.h5s.create_simple((4, 0), (4, h5py.h5s.UNLIMITED))
    space.select_hyperslab((0, 0), (1, h5py.h5s.UNLIMITED), (1, 50), (4, 50))
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plist.set_virtual(space, *map(str.encode, names), h5py.h5s.create_simple((4, 50)))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_FLOAT, space, plist)
    assert_array_equal(load(tmp_path / "a.h5").data, DATA)
    with h5py.File(tmp_path / place(hole)[0], "a") as file:
        del file[place(hole)[1]]
    if "%" in names[0]:
        (tmp_path / place(hole)[0]).unlink()
    assert place(hole)["%" in names[1]] in refusal(tmp_path / "a.h5")


def test_a_source_that_stops_before_the_others_is_an_error(tmp_path):
    layout = h5py.VirtualLayout(DATA.shape, "f4", maxshape=(4, None))
    for row in range(4):
        write(tmp_path / f"{row}.h5", x=DATA[row])
        source = h5py.VirtualSource(f"{row}.h5", "x", (200,), maxshape=(None,))
        layout[row, : h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert_array_equal(load(tmp_path / "a.h5").data, DATA)
    write(tmp_path / "2.h5", x=DATA[2, :150])
    assert "the end of x in 2.h5" in refusal(tmp_path / "a.h5")


def test_raw_storage_is_found_beside_the_file_and_must_be_whole(tmp_path):
    raw = tmp_path / "raw.bin"
    raw.write_bytes(b"head" + DATA.tobytes())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", DATA.shape, "f4", external=[("raw.bin", 4, DATA.nbytes)])
    assert_array_equal(load(tmp_path / "a.h5").data, DATA)
    os.truncate(raw, DATA.nbytes)
    assert "the end of raw.bin" in refusal(tmp_path / "a.h5")
    raw.unlink()
    assert "'raw.bin' cannot be found" in refusal(tmp_path / "a.h5")


def test_plugin_filters_need_no_import_by_the_user(tmp_path):
    hdf5plugin.register()  # Importing netCDF4 offers its own, with which h5py cannot write.
    plugins = [hdf5plugin.Bitshuffle(), hdf5plugin.Blosc(), hdf5plugin.Zstd(), hdf5plugin.LZ4()]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for row, plugin in enumerate(plugins):
            file.create_dataset(f"det{row}", data=DATA[row].round(), **plugin)
    code = (
        "import sys; from todpack import formats; "
        "sys.stdout.buffer.write(next(formats.open(sys.argv[1]).chunks()).data.tobytes())"
    )
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "a.h5"], capture_output=True)
    assert done.stdout == DATA.round().tobytes(), done.stderr


def test_an_unknown_filter_is_named_unless_the_writer_skipped_it(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": DATA.shape, "compression": 500, "allow_unknown_filter": True}
        file.create_dataset("data", data=DATA, **options)
    assert_array_equal(load(tmp_path / "a.h5").data, DATA)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", DATA.shape, "f4", **options).id.write_direct_chunk((0, 0), b"?")
        file["tbath"] = DATA[0]
    said = refusal(tmp_path / "a.h5")
    assert "filter 500" in said
    assert "HDF5_PLUGIN_PATH" in said
    assert "damaged" not in said


def test_long_chunks_are_unpacked_once_whatever_the_filter_and_rank(tmp_path, monkeypatch):
    cubes = {"a": DATA.reshape(2, 2, 200), "b": -DATA.reshape(2, 2, 200)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, cube in cubes.items():
            file.create_dataset(name, data=cube, chunks=(1, 2, 200), **hdf5plugin.Zstd())
    with ExitStack() as resources:
        (group,) = list_hdf5(tmp_path / "a.h5", resources)
        reads, read = [], h5py.Dataset.__getitem__
        monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: reads.append(a) or read(*a))
        for at in range(0, 200, 10):
            for name, cube in cubes.items():
                assert_array_equal(
                    group.datasets[name].read(2, at, at + 10), cube[..., at : at + 10]
                )
    assert len(reads) == 4


def test_a_type_that_numpy_lacks_is_not_passed_over(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        odd = h5py.h5t.STD_I32LE.copy()
        odd.set_size(3)
        h5py.h5d.create(file.id, b"adc", odd, h5py.h5s.create_simple(DATA.shape))
        file["tbath"] = DATA[0]
    assert "type that numpy lacks" in refusal(tmp_path / "a.h5")


def test_ragged_rows_are_not_passed_over(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        rows = file.create_dataset("adc", (4,), h5py.vlen_dtype(np.float32))
        for row in range(4):
            rows[row] = DATA[row, row:]
        file["tbath"] = DATA[0]
    assert "variable length" in refusal(tmp_path / "a.h5")
