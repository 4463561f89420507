import bz2
import gzip
import lzma
import os
import shutil
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zstandard
from numpy.testing import assert_array_equal

from support.files import load, noise, ok, refused

DATA = noise(2, 300)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    np.savez("in/good.npz", data=DATA, rate=50)
    with h5py.File("a.h5", "w") as file:
        file["data"] = DATA


def test_every_recording_that_cannot_be_read_is_an_error():
    content = Path("a.h5").read_bytes()
    files = {
        "empty.nc": (b"", "is empty"),
        "zeros.fts": (bytes(3000), "unknown format"),
        "zeros.fits.fz": (bytes(3000), "unknown format"),
        "a": (gzip.compress(content), "with gunzip"),
        "b": (bz2.compress(content), "with bunzip2"),
        "c": (lzma.compress(content), "with unxz"),
        "d": (zstandard.compress(content), "with unzstd"),
        "e.gz": (gzip.compress(content)[:30], "truncated gzip"),
        "f": (b"\x0e\x03\x13\x01" + bytes(99), "HDF4"),
        "g": (b"PAR1" + bytes(99), "Parquet"),
    }
    for name, (data, _) in files.items():
        Path("in", name).write_bytes(data)
    scipy.io.savemat("in/old.mat", {"data": DATA})
    Path("in/link").symlink_to("nowhere")
    Path("in/loop").symlink_to("loop")
    shutil.make_archive("in/several", "zip", ".", "a.h5")
    with tarfile.open("in/bundle", "w", format=tarfile.GNU_FORMAT) as bundle:
        bundle.add("a.h5")
    causes = {name: cause for name, (_, cause) in files.items()} | {
        "old.mat": "-v7.3",
        "link": "broken link to nowhere",
        "loop": "broken link",
        "several.zip": "with unzip",
        "bundle": "tar archive",
    }
    reports = [
        refused("compress", "in", "out"),
        refused("replay", "in", "--lossless", "--no-peers"),
    ]
    shutil.move("out/good.tpk", "in")
    for report in (*reports, refused("info", "in")):
        for name, cause in causes.items():
            assert any(f"in/{name} " in line and cause in line for line in report.splitlines()), (
                name
            )


def test_a_folder_that_cannot_be_listed_does_not_stop_the_rest(monkeypatch):
    def scandir(path):  # Permissions do not bind root.
        if str(path).endswith("in/locked"):
            raise PermissionError(13, "Permission denied", str(path))
        return listing(path)

    Path("in/locked").mkdir()
    listing = os.scandir
    monkeypatch.setattr(os, "scandir", scandir)
    assert "Permission denied" in refused("compress", "in", "out")
    shutil.move("out/good.tpk", "in")
    assert "Permission denied" in refused("decompress", "in", "a.npz")


def test_other_files_get_one_note():
    Path("in/README").write_text("Observed in June.")
    Path("in/DONE").touch()
    Path("in/run.log.gz").write_bytes(gzip.compress(b"started"))
    with zipfile.ZipFile("in/report.docx", "w") as report:
        report.writestr("word/document.xml", "<p/>")
    names = "'in/DONE', 'in/README', 'in/report.docx', 'in/run.log.gz'"
    for command in (("compress", "in", "out"), ("replay", "in", "--lossless", "--no-peers")):
        assert ok(*command).err.count(f"passed over 4 files (not a recording): {names}") == 1
    shutil.move("out/good.tpk", "in")
    assert "passed over 5 files" in ok("info", "in").err


@pytest.mark.parametrize("size", [512, 1 << 16])
def test_hdf5_after_a_user_block(size):
    with h5py.File("b", "w", userblock_size=size) as file:
        file["data"] = DATA
    assert_array_equal(load("b").data, DATA)
