import numpy as np
import pygetdata as gd
import pytest
from numpy.testing import assert_array_equal

from support.counts import COUNTS, LOSSY, TIMES, N, check_noise
from support.files import info, noise, ok, refused, restored

SPF = 20
BOLOS = [f"bolo{row}" for row in range(len(COUNTS))]


def write(path, head="", tail="", values=COUNTS, raw="bolo", offset=0):
    """The detectors are in a fragment of their own, in a folder below."""
    (path / "sub").mkdir(parents=True)
    (path / "format").write_text(
        f"/ENCODING none\n/FRAMEOFFSET {offset}\ntime RAW FLOAT64 {SPF}\nslow RAW UINT8 1\n"
        "/INCLUDE sub/format\nwarm LINTERP slow warm.lut\nsite STRING Pole\n"
    )
    (path / "warm.lut").write_text("0 1\n255 2\n")
    lines = [f"{raw}{row} RAW {values.dtype.name.upper()} {SPF}" for row in range(len(values))]
    (path / "sub/format").write_text("\n".join([head, *lines, ""]))
    file = gd.dirfile(bytes(path), gd.RDWR)
    fields = {f"{raw}{row}": one for row, one in enumerate(values)}
    for name, one in (fields | {"time": TIMES, "slow": np.arange(N // SPF).astype("u1")}).items():
        file.putdata(name, one, first_frame=offset)
    file.close()
    with (path / "sub/format").open("a") as text:
        text.write(f"/PROTECT all\n{tail}\n")
    return path


def read(path, names=BOLOS, first=0):
    file = gd.dirfile(bytes(path), gd.RDONLY)
    values = np.array([file.getdata(name, first_frame=first, num_samples=N) for name in names])
    strings = dict(file.strings())
    file.discard()
    return values, strings


def files(path):
    return {p.relative_to(path).as_posix(): p.read_bytes() for p in path.rglob("*") if p.is_file()}


@pytest.mark.parametrize(
    ("encoding", "order"),
    [(one, "big") for one in ("none", "gzip", "flac", "sie")]
    + [(one, "little") for one in ("none", "bzip2", "lzma", "text")],
)
def test_only_the_detectors_and_the_mark_differ(tmp_path, encoding, order):
    path = write(tmp_path / "a", f"/ENCODING {encoding}\n/ENDIAN {order}", offset=9)
    before = files(path)
    assert files(restored(path, "--lossless")) == before
    options, most = LOSSY[order == "big"]
    back = restored(path, *options)
    (values, strings), after = read(back, first=9), files(back)
    assert check_noise(back, values, COUNTS, most)["attachment_bytes"] < 2500
    assert (strings[b"site"], strings[b"todpack"][:5]) == (b"Pole", b"Lossy")
    assert after.keys() == before.keys()
    assert [name for name in before if after[name] != before[name] and "bolo" not in name] == [
        "format"
    ]
    assert after["format"].endswith(before["format"])


@pytest.mark.parametrize(("encoding", "dtype"), [("text", "f4"), ("text", "c8"), ("flac", "f8")])
def test_floats_keep_every_digit(tmp_path, encoding, dtype):
    path = write(tmp_path / "a", f"/ENCODING {encoding}", values=noise(2, N, dtype))
    back = restored(path, "--lossless")
    assert_array_equal(read(back, BOLOS[:2])[0], read(path, BOLOS[:2])[0], strict=True)


@pytest.mark.parametrize("head", ["", "/ENCODING gzip"])
def test_calibrated_counts_do_not_travel_twice(tmp_path, head):
    tail = "gain CONST FLOAT64 -0.37\nzeros CARRAY FLOAT64 1 2 3 4 5 6 7 8.5\n" + "".join(
        f"bolo{n} LINCOM 1 adc{n} gain zeros<{n}>\n/HIDDEN adc{n}\n" for n in range(8)
    )
    path = write(tmp_path / "a", head, tail, raw="adc")
    assert files(restored(path, "--lossless")) == files(path)
    for options, most in LOSSY:
        back = restored(path, *options)
        assert check_noise(back, read(back)[0], read(path)[0], most)["attachment_bytes"] < 2500


def test_rounding_to_single_precision_is_within_the_budget(tmp_path):
    tail = "".join(f"bolo{n} LINCOM 1 adc{n} 0.37 0\n/HIDDEN adc{n}\n" for n in range(8))
    path = write(tmp_path / "a", tail=tail, values=(COUNTS + 1e7).astype("f4"), raw="adc")
    options, most = LOSSY[1]
    back = restored(path, *options)
    assert check_noise(back, read(back)[0], read(path)[0], most)["attachment_bytes"] < 2500


def test_counts_that_hold_flags_stay_exact(tmp_path):
    path = write(
        tmp_path / "a",
        tail="/ALIAS w bolo3\n/HIDDEN w\nbolo3/glitch BIT w 0\nx LINCOM 1 bolo0.m 2 0",
    )
    assert "'bolo3' cannot be written back" in ok("compress", path, tmp_path / "a.tpk").err
    same = np.all(read(restored(path))[0] == COUNTS, axis=1)
    assert np.flatnonzero(same).tolist() == [3]


def test_fields_that_begin_and_end_apart(tmp_path):
    path = write(tmp_path / "a", tail="/INCLUDE late\n/INCLUDE early", offset=5)
    for name, offset in (("late", 7), ("early", 3)):
        (path / "sub" / name).write_text(f"/FRAMEOFFSET {offset}\n{name}_az RAW INT32 {SPF}\n")
        count = N - (offset - 5) * SPF
        (path / "sub" / f"{name}_az").write_bytes(np.arange(count, dtype="i4").tobytes())
    (path / "sub/bolo2").write_bytes(COUNTS[2].tobytes()[:-7])
    assert files(restored(path, "--lossless")) == files(path)
    back = restored(path)
    assert (back / "sub/bolo0").read_bytes()[-8:] == COUNTS[0, -4:].tobytes()


def test_what_lies_outside_is_noted_and_never_written(tmp_path):
    path = write(tmp_path / "in/a", tail="/INCLUDE ../../more\nhot LINTERP slow ../../hot.lut")
    (tmp_path / "in/more").write_text(f"bolo8 RAW INT16 {SPF}\n")
    (tmp_path / "in/bolo8").write_bytes(COUNTS[0].tobytes())
    (tmp_path / "in/hot.lut").write_text("0 1\n255 2\n")
    notices = ok("compress", path, tmp_path / "a.tpk").err
    assert all(text in notices for text in ("in/more", "hot.lut", "outside the dirfile"))
    (tmp_path / "out").mkdir()
    ok("decompress", tmp_path / "a.tpk", tmp_path / "out/a", "--original")
    assert files(tmp_path / "out").keys() == {f"a/{name}" for name in files(path)}


def test_marks_add_up_under_an_old_standard(tmp_path):
    path = write(tmp_path / "a")
    (path / "format").write_text((path / "format").read_text() + "/VERSION 5")
    assert read(restored(restored(path)))[1][b"todpack"].count(b"Lossy") == 2


def test_an_output_inside_the_input(tmp_path):
    path = write(tmp_path / "a")
    before = files(path)
    ok("compress", path, packed := path / "a.tpk", "--lossless")
    assert info(packed)["attachment_bytes"] < 2500
    assert "holds the input" in refused("decompress", packed, path, "--original", "--force")
    ok("decompress", packed, path / "copy", "--original")
    assert sorted(one.name for one in (path / "copy").iterdir() if one.is_dir()) == ["sub"]
    assert files(path / "copy") == before
