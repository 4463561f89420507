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
    assert "'bolo7' has 100 samples" in refused("info", dirfile)
    (dirfile / "bolo7").unlink()
    assert "'bolo7' cannot be read" in refused("info", dirfile)


def extend(dirfile, lines):
    with (dirfile / "format").open("a") as file:
        file.write(lines + "\n")


@pytest.mark.parametrize(
    "lines",
    [
        "odd LINTERP az absent.lut",
        "odd LINCOM 1 gone 1 0",
        "odd LINCOM 1 az gone 0",
        "odd LINCOM 1 odd 1 0",
        "odd PHASE bolo0 1",
        "odd PHASE bolo0 150",
        "odd PHASE az -150",
        "odd RAW UINT16 1",
        "odd RAW UINT16 20\n/REFERENCE odd",
        "odd RAW COMPLEX64 20",
        "odd LINCOM 1 INDEX 2 0",
        "odd NONSENSE 1",
        "words SARRAY a b\nodd SINDIR az words",
        "/ALIAS odd gone",
        "/INCLUDE slim",
        "/INCLUDE earlier",
    ],
)
def test_one_odd_field_costs_the_detectors_nothing(dirfile, lines):
    (dirfile / "odd").write_bytes(bytes(1000))  # Long at one sample a frame, short at 20.
    (dirfile / "slim").write_text("/ENCODING unheard-of\nodd RAW UINT16 20\n")
    (dirfile / "earlier").write_text("/FRAMEOFFSET 0\nodd RAW UINT16 20\n")
    (dirfile / "format").write_text("/FRAMEOFFSET 9\n" + (dirfile / "format").read_text())
    extend(dirfile, lines)
    found = load(dirfile, 333, signal="bolo*")
    assert_array_equal(found.data, DATA)
    assert (found.stream.start, "az" in found.channels) == (START, True)
    assert "'odd'" in found.notices or "odd" in "".join(found.channels)


@pytest.mark.parametrize("line", ["bolo300 LINCOM 1 gone 1 0", "bolo300 RAW INT33 20"])
def test_a_detector_that_cannot_be_read_does_not_vanish(dirfile, line):
    extend(dirfile, line)
    assert "'bolo300' cannot be read" in refused("info", dirfile)


def test_thermometers_do_not_stand_in_for_absent_detectors(dirfile):
    extend(dirfile, "\n".join(f"diode{n} LINCOM 1 az {n} 0" for n in range(4)))
    for file in dirfile.glob("bolo*"):
        file.unlink()
    assert "'bolo0' cannot be read" in refused("info", dirfile)


def test_detectors_without_numbers_are_read_to_the_shortest_too(dirfile):
    extend(dirfile, "tes_a PHASE bolo0 0\ntes_b PHASE bolo1 3")
    assert_array_equal(load(dirfile, signal="tes_*").data, [DATA[0, :-3], DATA[1, 3:]])


def test_a_broken_directive_is_not_skipped(dirfile):
    extend(dirfile, "/ENDIAN middling")
    assert "GetData cannot open" in refused("info", dirfile)


def test_hidden_fields_and_metafields(dirfile):
    extend(dirfile, "/HIDDEN bolo0\naz/twice LINCOM 1 az 2 0")
    found = load(dirfile)
    assert_array_equal(found.data, DATA[1:])
    assert_array_equal(found.channels["az/twice"], 2 * found.channels["az"])


def test_a_clock_that_is_computed_from_the_frame_number(dirfile):
    extend(dirfile, f"/HIDDEN ctime\ntime LINCOM 1 INDEX 0.2 {START}")
    assert_allclose(load(dirfile).channels["time"] - START, np.arange(800) / 100, atol=1e-6)


def test_a_clock_that_stops_early_invents_no_times(dirfile):
    (dirfile / "ctime").write_bytes((START + np.arange(10) / 5).tobytes())
    found = load(dirfile, 333)
    assert_array_equal(found.data, DATA)
    assert_allclose(found.channels["time"][:220] - START, np.arange(220) / 100, atol=1e-6)
    assert np.isnan(found.channels["time"][220:]).all()
    assert "'ctime' ends early" in found.notices


def test_no_samples_are_invented_before_the_first_frame(dirfile):
    (dirfile / "format").write_text("/FRAMEOFFSET 50\n" + (dirfile / "format").read_text())
    found = load(dirfile, 333)
    assert_array_equal(found.data, DATA)
    assert found.stream.start == START
    extend(dirfile, "late PHASE az -3")
    assert "'late' begins late" in load(dirfile).notices
