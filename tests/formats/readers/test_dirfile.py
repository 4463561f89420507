import numpy as np
import pygetdata as gd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from support.files import START, load, noise, ok, refused

FRAMES, SPF = 40, 20
DATA = noise(300, FRAMES * SPF, "i4")


@pytest.fixture
def dirfile(tmp_path):
    path = tmp_path / "flight één"
    file = gd.dirfile(bytes(path), gd.RDWR | gd.CREAT)
    fields = {f"bolo{row}": values for row, values in enumerate(DATA)}
    fields |= {"az": np.linspace(0, 1, FRAMES * SPF), "ctime": START + np.arange(FRAMES) / 5}
    for name, values in fields.items():
        file.add_spec(f"{name} RAW {values.dtype.name.upper()} {len(values) // FRAMES}")
        file.putdata(name, values)
        if name.startswith("bolo"):
            file.madd_spec("units STRING counts", name)
    file.close()
    return path


def test_detectors_pointing_and_a_clock_that_ticks_once_a_frame(dirfile):
    found = load(dirfile, 333)
    assert_array_equal(found.data, DATA, strict=True)
    assert found.stream.names[:3] == ("bolo0", "bolo1", "bolo2")
    assert (found.stream.rate, found.stream.units) == (100, "counts")
    assert_array_equal(found.channels["az"], np.linspace(0, 1, FRAMES * SPF))
    assert_allclose(found.channels["time"] - START, np.arange(FRAMES * SPF) / 100, atol=1e-6)


def test_a_dirfile_in_a_folder_is_one_recording(dirfile, tmp_path):
    ok("compress", tmp_path, tmp_path / "out", "--lossless")
    assert_array_equal(load(tmp_path / "out" / "flight één.tpk").data, DATA)


def test_a_format_file_saved_on_windows(dirfile):
    text = (dirfile / "format").read_text()
    (dirfile / "format").write_text(text, newline="\r\n")
    assert_array_equal(load(dirfile).data, DATA)
    for encoding in ("utf-8-sig", "utf-16"):
        (dirfile / "format").write_text(text, encoding)
        assert "byte-order mark" in refused("info", dirfile)
    (dirfile / "format").write_text("bolo0 RAW")
    assert "(Missing token on line 1" in refused("info", dirfile)


def test_a_short_field_is_named(dirfile):
    (dirfile / "bolo7").write_bytes(DATA[7, :-3].tobytes())
    assert "'bolo7' has 797 samples" in load(dirfile).notices
    (dirfile / "bolo7").write_bytes(DATA[7, :100].tobytes())
    assert "truncated (field 'bolo7' has 100 samples" in refused("info", dirfile)


def test_no_samples_are_invented_before_the_first_frame(dirfile):
    (dirfile / "format").write_text("/FRAMEOFFSET 50\n" + (dirfile / "format").read_text())
    found = load(dirfile, 333)
    assert_array_equal(found.data, DATA)
    assert found.stream.start == START
    with (dirfile / "format").open("a") as file:
        file.write("late PHASE az -3\n")
    assert "'late' begins late" in load(dirfile).notices
