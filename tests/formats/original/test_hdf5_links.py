"""Files that lead to other files, and skeletons that cannot be trusted."""

import os
import resource
import shutil
import signal

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import START, added_noise, info, noise, ok, refused, restored
from todpack.formats._original.keepers.base import ONLY_FILE, Assembly
from todpack.formats._original.keepers.hdf5 import HDF5, copy, process, put_together

N = 9000
TOD = noise(6, N)
TIMES = START + np.arange(N) / 100


def linked_group(file, folder):
    file["obs"] = h5py.ExternalLink("part.h5", "/inner")
    with h5py.File(folder / "part.h5", "w") as part:
        part["inner/time"] = h5py.SoftLink("/clock")
        part["clock"] = TIMES
        tod = part.create_dataset("inner/signal", data=TOD, compression="gzip")
        describe(tod, part["clock"])


def linked_dataset(file, folder):
    file["obs/signal"] = h5py.ExternalLink("part.h5", "/tod")
    file["obs/time"] = h5py.ExternalLink("part.h5", "/clock")
    with h5py.File(folder / "part.h5", "w") as part:
        describe(part.create_dataset("tod", data=TOD), part.create_dataset("clock", data=TIMES))


def virtual(file, folder):
    layout = h5py.VirtualLayout(TOD.shape, TOD.dtype)
    for row in (0, 3):
        with h5py.File(folder / f"part{row}.h5", "w") as part:
            layout[row : row + 3] = h5py.VirtualSource(part.create_dataset("d", data=TOD[row:][:3]))
    file["obs/time"] = TIMES
    describe(file["obs"].create_virtual_dataset("signal", layout), file["obs/time"])


def raw_storage(file, folder):
    (folder / "raw").write_bytes(b"head" + TOD.tobytes())
    file["obs/time"] = TIMES
    external = [("raw", 4, TOD.nbytes)]
    describe(
        file.create_dataset("obs/signal", TOD.shape, "f4", external=external), file["obs/time"]
    )


def describe(tod, times):
    times.make_scale("time")
    tod.dims[1].attach_scale(times)
    tod.attrs["units"] = "K"


@pytest.mark.parametrize("write", [linked_group, linked_dataset, virtual, raw_storage])
def test_a_signal_in_other_files_comes_back_in_one(tmp_path, write):
    (folder := tmp_path / "in").mkdir()
    with h5py.File(folder / "gains.h5", "w") as file:
        file["table"] = np.eye(3)
    with h5py.File(path := folder / "a.h5", "w") as file:
        write(file, folder)
        file["cal/gains"] = h5py.ExternalLink("gains.h5", "/table")
        file["cal/lost"] = h5py.ExternalLink("lost.h5", "/table")
    packed, back = tmp_path / "a.tpk", tmp_path / "back.h5"
    said = ok("compress", path, packed, "--max-noise", "1%", "--signal", "obs/signal").err
    assert "in the file itself" in said
    assert "only the link for 'cal/lost'" in said
    assert info(packed)["attachment_bytes"] < 3000
    shutil.rmtree(folder)
    ok("decompress", packed, back, "--original")
    with h5py.File(back) as file:
        tod = file["obs/signal"]
        assert_allclose(added_noise(tod[()], TOD), 0.01, rtol=0.25)
        assert (tod.dtype, tod.attrs["units"]) == ("f4", "K")
        assert tod.dims[1][0] == file["obs/time"]
        assert file[file["obs/time"].attrs["REFERENCE_LIST"][0][0]] == tod
        assert_array_equal(file["obs/time"], TIMES)
        assert_array_equal(file["cal/gains"], np.eye(3))
        assert file["cal"].get("lost", getlink=True).filename == "lost.h5"


def test_no_room_for_the_copy_names_the_remedies(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        virtual(file, tmp_path)
    create = copy._file_like
    monkeypatch.setattr(copy, "_file_like", lambda *args: fill_the_disk() or create(*args))
    assert "point TMPDIR at" in refused("compress", tmp_path / "a.h5", tmp_path / "a.tpk")


def test_a_view_of_the_signal_stays_a_view(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        layout = h5py.VirtualLayout((10,), TOD.dtype)
        layout[:] = h5py.VirtualSource(file.create_dataset("signal", data=TOD))[0, :10]
        file.create_virtual_dataset("view", layout)
    with h5py.File(restored(path)) as file:
        assert_array_equal(file["view"], file["signal"][0, :10])


@pytest.mark.parametrize("name", ["/link", "/soft", "/group/victim", "/group%2Fvictim", "/view"])
def test_nothing_is_written_through_a_link(tmp_path, name):
    with h5py.File(victim := tmp_path / "victim.h5", "w") as file:
        layout = h5py.VirtualLayout((4,), "u1")
        layout[:] = h5py.VirtualSource(file.create_dataset("victim", (4,), "u1", chunks=True))
        file["victim"][:] = 1
    with h5py.File(tmp_path / ONLY_FILE, "w") as file:
        file["link"] = h5py.ExternalLink(victim, "/victim")
        file["group"] = h5py.ExternalLink(victim, "/")
        file["soft"] = h5py.SoftLink("/link")
        file.create_virtual_dataset("view", layout)
    (tmp_path / "0").write_bytes(b"evil")
    before = victim.read_bytes()
    with pytest.raises(ValueError, match=r"is a link|stored elsewhere"):
        HDF5.put_together(Assembly(tmp_path, {"chunked": [name]}, [], None), tmp_path / "out.h5")
    assert victim.read_bytes() == before


@pytest.fixture
def packed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("signal", data=TOD, compression="gzip")
    ok("compress", tmp_path / "a.h5", tmp_path / "a.tpk")
    return tmp_path / "a.tpk"


def crash():
    signal.signal(signal.SIGSEGV, signal.SIG_DFL)
    os.kill(os.getpid(), signal.SIGSEGV)


def spin():
    process.step()
    while True:
        pass


def fill_the_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))


@pytest.mark.parametrize(
    ("trouble", "told"), [(crash, "crashes"), (spin, "never finishes"), (fill_the_disk, "no room")]
)
def test_trouble_in_the_library_is_a_clear_error(packed, monkeypatch, trouble, told):
    finish = put_together._finish
    monkeypatch.setattr(process, "_PATIENCE", 0.2)
    monkeypatch.setattr(put_together, "_finish", lambda parts: trouble() or finish(parts))
    assert told in refused("decompress", packed, packed.with_name("back.h5"), "--original")
    assert sorted(path.name for path in packed.parent.iterdir()) == ["a.h5", "a.tpk"]
