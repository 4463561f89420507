import gzip
import warnings

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from support.counts import COUNTS, LOSSY, TIMES, N, check_noise
from support.files import info, noise, ok, restored

FLOATS = noise(8, N)


def table(*columns, kind=fits.BinTableHDU):
    return kind.from_columns([fits.Column(*c[:2], array=c[2], **dict(*c[3:])) for c in columns])


def image(values, **cards):
    return fits.ImageHDU(values, fits.Header(cards))


def tiled(values, **settings):
    return fits.CompImageHDU(values, **settings)


def scaled():
    unit = image(COUNTS / 8 + 3)
    unit.scale("int16", bscale=1 / 8, bzero=3)
    return unit


def ragged(values):
    return np.array(np.split(values, [1000, 1700, 4000]), object)


def pixels(data):
    return data.reshape(-1, N)


def cells(data):
    return data["tod"].T


def joined(data):
    return np.concatenate(list(data["tod"]))[None]


TIME, FLAG = ("time", "D", TIMES), ("flag", "L", np.arange(N) % 7 == 0)
NAMES = [f"det{row}" for row in range(len(COUNTS))]
NAMED = list(zip(NAMES, COUNTS, strict=True))
# How each is made, and how to get its detectors from what astropy reads.
UNITS = {
    "image": (lambda: image(COUNTS, CTYPE1="TIME", CDELT1=0.01), pixels),
    "unsigned cube": (lambda: image(COUNTS.astype("u2").reshape(2, 4, N)), pixels),
    "scaled": (scaled, pixels),
    "cells": (lambda: table(TIME, ("tod", "8I", COUNTS.T), FLAG), cells),
    "complex": (
        lambda: table(TIME, ("tod", "8C", FLOATS.T + 1j * FLOATS[::-1].T)),
        lambda d: cells(d).imag,
    ),
    "blocks": (
        lambda: table(
            ("time", "D", TIMES[::100]),
            ("tod", "800I", COUNTS.reshape(8, -1, 100).swapaxes(0, 1), {"dim": "(100,8)"}),
        ),
        lambda data: data["tod"].swapaxes(0, 1).reshape(8, N),
    ),
    "heap": (
        lambda: table(("name", "4A", NAMES), ("tod", "PI()", list(COUNTS))),
        lambda data: np.stack(data["tod"]),
    ),
    "ragged": (
        lambda: table(("time", "PD()", ragged(TIMES)), ("tod", "PE()", ragged(FLOATS[0]))),
        joined,
    ),
    **{
        f"text {form}": (
            lambda form=form, unit=unit: table(
                ("time", "F14.2", TIMES),
                *((name, form, values * unit) for name, values in NAMED),
                kind=fits.TableHDU,
            ),
            lambda data: np.array([data[name] for name in NAMES]),
        )
        for form, unit in (("I3", 1), ("F6.2", 0.01), ("E10.2", 5.0))
    },
    "rice": (lambda: tiled(COUNTS), pixels),
    "unsigned rice": (lambda: tiled(COUNTS.astype("u2"), tile_shape=(3, 700)), pixels),
    "hcompress": (
        lambda: tiled(COUNTS, compression_type="HCOMPRESS_1", tile_shape=(8, 500)),
        pixels,
    ),
    "gzip": (lambda: tiled(FLOATS, compression_type="GZIP_2", quantize_level=0), pixels),
    **{
        f"dither {method}": (
            lambda method=method: tiled(
                FLOATS, quantize_level=3, quantize_method=method, dither_seed=9998
            ),
            pixels,
        )
        for method in (-1, 1, 2)
    },
}


def write(path, unit):
    unit.name = "TOD"
    other = table(("gain", "E", np.arange(5.0)), ("note", "4A", list("abcde")))
    primary = fits.PrimaryHDU(header=fits.Header({f"KEY{n}": n for n in range(28)}))
    fits.HDUList([primary, unit, other]).writeto(path, checksum=True)
    return path


def checked(path):
    """The units' data, once astropy has found no fault in the file or its checksums."""
    with warnings.catch_warnings(action="error"):
        with fits.open(path, checksum=True, disable_image_compression=True) as units:
            units.verify("exception")
            assert [(one.verify_checksum(), one.verify_datasum()) for one in units] == [(1, 1)] * 3
        return fits.getdata(path, 1)


@pytest.mark.parametrize("kind", UNITS)
def test_only_the_detectors_and_the_mark_differ(tmp_path, kind):
    make, detectors = UNITS[kind]
    path = write(tmp_path / "a.fits", make())
    back = restored(path, "--lossless")
    if kind == "gzip":  # Its tiles hold the time of writing.
        assert_array_equal(checked(back), FLOATS)
    else:
        assert back.read_bytes() == path.read_bytes()
    options, most = LOSSY[list(UNITS).index(kind) % 2]
    back = restored(path, *options)
    before, after = fits.getdata(path, 1), checked(back)
    assert after.dtype == before.dtype
    described = check_noise(back, detectors(after), detectors(before), most)
    assert described["attachment_bytes"] < (20000 if "time" in str(before.dtype) else 2500)
    assert back.stat().st_size < 1.05 * path.stat().st_size + 2880
    assert "Lossy" in str(fits.getheader(back)["HISTORY"])
    fields = ["tod", *NAMES]
    with fits.open(path) as old, fits.open(back) as new:
        del new[0].header["HISTORY"], new[0].header["TODPACK"]
        sums = ["CHECKSUM", "DATASUM"]
        images = [] if before.dtype.names else ["TOD"]
        difference = fits.FITSDiff(old, new, images, sums, ignore_fields=fields)
        assert difference.identical, difference.report()
        assert fits.HeaderDiff(old[1].header, new[1].header, sums).identical


def test_nulls_zeros_and_unquantised_tiles_stay(tmp_path):
    values = noise(4, 25000)  # Longer than the dither's sequence.
    values[0, 50:90], values[1, 70], values[2] = np.nan, 0, 7.5
    path = write(tmp_path / "a.fits", tiled(values, quantize_method=2, dither_seed=5))
    assert restored(path, "--lossless").stat().st_size == path.stat().st_size
    assert_array_equal(checked(tmp_path / "back_a.fits"), fits.getdata(path, 1))
    assert info(tmp_path / "packed.tpk")["attachment_bytes"] < 2500
    back = checked(restored(path))
    assert_array_equal(np.isnan(back), np.isnan(values))
    assert_array_equal(back[2], 7.5)


def test_tiles_whose_steps_change_with_time(tmp_path):
    values = noise(40, N).T.copy()
    unit = tiled(values, quantize_level=3, quantize_method=1, dither_seed=1, tile_shape=(4, 40))
    path = write(tmp_path / "a.fits", unit)
    options, most = LOSSY[1]
    back = restored(path, "--time-axis", 0, *options)
    check_noise(back, checked(back).T, fits.getdata(path, 1).T, most)


def test_tiles_that_would_lose_more_travel_whole(tmp_path):
    unit = tiled(COUNTS, compression_type="HCOMPRESS_1", hcomp_scale=4, tile_shape=(8, 500))
    path = write(tmp_path / "a.fits", unit)
    assert "own bytes travel" in ok("compress", path, tmp_path / "a.tpk").err
    assert_array_equal(checked(restored(path)), fits.getdata(path, 1))


def test_heap_rows_in_any_order(tmp_path):
    path = write(tmp_path / "a.fits", UNITS["heap"][0]())
    with fits.open(path) as units:
        start = units[1].fileinfo()["datLoc"]
    content, order = bytearray(path.read_bytes()), [3, 0, 1, 7, 2, 6, 5, 4]
    pointers = np.frombuffer(content, ">u4", 24, start).reshape(8, 3)[:, 1:]
    pointers[:] = pointers[order]
    path.write_bytes(content)
    assert restored(path, "--lossless").read_bytes() == content
    back = restored(path)
    check_noise(back, np.stack(checked(back)["tod"]), COUNTS[order], LOSSY[0][1])


def test_gzip_follows_the_name_and_marks_add_up(tmp_path):
    values = COUNTS.copy()
    values[2, 100:200] = -99
    fits.PrimaryHDU(values, fits.Header({"BLANK": -99})).writeto(path := tmp_path / "a.fits.gz")
    plain = gzip.decompress(path.read_bytes())
    assert gzip.decompress(restored(path, "--lossless").read_bytes()) == plain
    assert restored(path, "--lossless", name="b.fits").read_bytes() == plain
    back, header = fits.getdata(restored(restored(path), "--max-noise", "3%"), header=True)
    assert_array_equal(np.isnan(back), values == -99)
    assert (header.count("TODPACK"), str(header["HISTORY"]).count("Lossy")) == (1, 2)


def test_a_signal_in_several_extensions(tmp_path):
    scans = [table(("time", "D", TIMES + 100 * n), ("tod", "8I", COUNTS.T + n)) for n in range(2)]
    fits.HDUList([fits.PrimaryHDU(), *scans]).writeto(path := tmp_path / "a.fits", checksum=True)
    back = restored(path, "--signal", "*/tod")
    checked(back)
    for n in range(2):
        check_noise(back, cells(fits.getdata(back, n + 1)), COUNTS + n, LOSSY[0][1])
