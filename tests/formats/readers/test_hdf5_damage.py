"""Damage that makes the HDF5 library itself hang or crash."""

import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import h5py
import hdf5plugin
import pytest
from numpy.testing import assert_array_equal

from support.files import SAMPLES, load, noise, refused
from todpack.codec import FormatError
from todpack.formats._readers.hdf5 import watch


@pytest.fixture
def spinning(tmp_path, monkeypatch):
    """A length in the heap of strings is wrong, so the library never reaches the heap's end."""
    monkeypatch.setattr(watch, "_PATIENCE", 0.3)
    content = bytearray((SAMPLES / "toast.h5").read_bytes())
    content[content.index(b"GCOL") + 25] ^= 8
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a.h5").write_bytes(content)
    return tmp_path / "in" / "a.h5"


def test_a_file_that_hangs_the_library_does_not_stop_a_batch(tmp_path, spinning):
    shutil.copy(SAMPLES / "toast.h5", spinning.with_name("b.h5"))
    assert "a.h5 is damaged" in refused("compress", spinning.parent, tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["b.tpk"]
    assert "never finishes" in refused("info", spinning)


def test_threads_each_get_their_own_answer(spinning):
    with ThreadPoolExecutor(3) as pool:
        sound, damaged, other = (
            pool.submit(load, path)
            for path in (SAMPLES / "toast.h5", spinning, SAMPLES / "toast.h5")
        )
    assert_array_equal(sound.result().data, other.result().data)
    assert isinstance(damaged.exception(), FormatError)


@pytest.mark.parametrize("virtual", [False, True])
def test_a_part_that_hangs_the_library(tmp_path, spinning, virtual):
    with h5py.File(tmp_path / "all.h5", "w") as file:
        if virtual:
            layout = h5py.VirtualLayout((3, 600), "f4")
            layout[:] = h5py.VirtualSource("in/a.h5", "detdata/signal", (3, 600))
            file.create_virtual_dataset("data", layout)
        else:
            file["obs"] = h5py.ExternalLink("in/a.h5", "/")
    assert "never finishes" in refused("info", tmp_path / "all.h5")


def test_a_chunk_that_crashes_its_filter(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": (4, 4096), **hdf5plugin.Bitshuffle()}
        data = file.create_dataset("data", data=noise(4, 8192), **options)
        chunk = bytearray(data.id.read_direct_chunk((0, 4096))[1])
        chunk[12] ^= 0x40  # The length of its first block.
        data.id.write_direct_chunk((0, 4096), chunk)
    assert "is damaged" in refused("compress", tmp_path / "a.h5", tmp_path / "a.tpk")


def test_waiting_is_not_damage(monkeypatch):
    monkeypatch.setattr(watch, "_PATIENCE", 0.1)
    expected = load(SAMPLES / "toast.h5").data
    group, done = watch._probe._process.pid, threading.Event()

    def stall():
        while not done.wait(0.005):
            os.killpg(group, signal.SIGSTOP)
            time.sleep(0.2)
            os.killpg(group, signal.SIGCONT)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(stall)
        try:
            assert_array_equal(load(SAMPLES / "toast.h5").data, expected)
        finally:
            done.set()


def test_what_was_never_written_is_noted_or_if_endless_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("data", data=noise(4, 300), chunks=(4, 100), maxshape=(4, None))
        data.resize(400, axis=1)
    assert "25% was never written" in load(tmp_path / "a.h5").notices
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["data"].resize(300 + (1 << 40), axis=1)  # As one flipped bit would.
    assert "damaged or unfinished" in refused("info", tmp_path / "a.h5")
