import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from support import recording
from support.files import START, load, noise, ok, refused


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
@pytest.mark.parametrize("dtype", ["f4", "i2", "u2", "u4"])
def test_image(tmp_path, name, dtype):
    data = noise(300, 7, dtype)
    header = fits.Header({"CTYPE1": "TIME", "CDELT1": 0.01, "BUNIT": "K"})
    fits.PrimaryHDU(data, header).writeto(tmp_path / name)
    found = load(tmp_path / name, 3)
    assert_array_equal(found.data, data, strict=True)
    assert (found.stream.rate, found.stream.units) == (100, "K")


def test_tile_compressed_image(tmp_path):
    data = noise(6, 400, "i4")
    fits.CompImageHDU(data).writeto(tmp_path / "a.fits")
    assert_array_equal(load(tmp_path / "a.fits", 150).data, data)


def test_table_columns_have_the_values_that_astropy_gives(tmp_path):
    counts = noise(3, 200, "u2") + 40000
    columns = [
        fits.Column("TIME", "D", "s", array=np.arange(200) / 20),
        fits.Column("TOD", "3I", "ADU", bzero=32768, array=counts.T),
        fits.Column("FLAG", "L", array=np.arange(200) % 3 == 0),
        fits.Column("AZ", "J", "deg", array=np.arange(200)),
        fits.Column("NOTE", "PJ()", array=[np.arange(row % 3) for row in range(200)]),
    ]
    fits.BinTableHDU.from_columns(columns, fits.Header({"MJDREF": 60000})).writeto(
        tmp_path / "a.fits"
    )
    fits.setval(tmp_path / "a.fits", "TSCAL4", value=0.25, ext=1)
    found, expected = load(tmp_path / "a.fits", 64), fits.getdata(tmp_path / "a.fits")
    assert_array_equal(found.data, counts, strict=True)
    assert_array_equal(found.channels["FLAG"], expected["FLAG"])
    assert_array_equal(found.channels["AZ"], expected["AZ"])
    assert (found.stream.rate, found.stream.start) == (20, (60000 - 40587) * 86400)
    assert "NOTE" in found.notices


def test_a_null_count_becomes_nan(tmp_path):
    counts = noise(2, 50, "i2")
    counts[1, 7] = -99
    column = fits.Column("TOD", "2I", null=-99, array=counts.T)
    fits.BinTableHDU.from_columns([column]).writeto(tmp_path / "a.fits")
    assert_array_equal(load(tmp_path / "a.fits").data, np.where(counts == -99, np.nan, counts))


@pytest.mark.parametrize("kind", [fits.BinTableHDU, fits.TableHDU])
def test_one_column_for_each_detector(tmp_path, kind):
    data = noise(3, 80, "i4")
    table = Table({"time": START + np.arange(80.0), **{f"ch{n}": data[n] for n in range(3)}})
    kind(table.as_array()).writeto(tmp_path / "a.fits")
    found = load(tmp_path / "a.fits")
    assert_array_equal(found.data, data)
    assert (found.stream.names, found.stream.rate) == (("ch0", "ch1", "ch2"), 1)
    assert_array_equal(load(tmp_path / "a.fits", signal="ch2,ch0").data, data[[2, 0]])


def test_a_cut_in_a_later_header_does_not_hide_that_table(tmp_path):
    units = fits.HDUList([fits.PrimaryHDU(noise(2, 360)), fits.ImageHDU(noise(2, 360))])
    units.writeto(tmp_path / "a.fits")
    (tmp_path / "b.fits").write_bytes((tmp_path / "a.fits").read_bytes()[: 2 * 2880 + 400])
    assert "truncated" in refused("info", tmp_path / "b.fits")


@pytest.mark.parametrize(
    ("name", "signal", "extract"),
    [
        ("dfits_20171103184436.fits.gz", "lin_phase", "deshima_phase.npz"),
        ("deshima_raw_20171103184436.fits.gz", None, "deshima_raw_iq.npz"),
        ("srt_skydip.fits", "DATA TABLE", "srt_skydip.npz"),
    ],
)
def test_instruments_own_files(tmp_path, name, signal, extract):
    choice = ["--signal", signal] if signal else []
    ok("compress", recording(f"originals/{name}"), tmp_path / "a.tpk", "--lossless", *choice)
    ok("decompress", tmp_path / "a.tpk", tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as back, np.load(recording(extract)) as expected:
        assert_array_equal(back["data"], expected["data"], strict=True)
        assert_allclose(back["rate"], expected["rate"], rtol=1e-4)
        assert 1.509e9 < back["time"][0] < 1.513e9


def test_qubic_s_single_row():
    path = recording("originals/qubic_science-asic1-2022.04.05.155404.fits")
    found, table = load(path), fits.getdata(path)
    assert found.stream.names == tuple(f"pixel{n}" for n in range(1, 129))
    assert_array_equal(found.data, [table[name] for name in found.stream.names])
    assert (found.stream.rate, found.stream.start) == (None, 1649174044.841)


@pytest.mark.parametrize("zero", [40587, 2440587.5])
def test_days_without_an_epoch_are_julian_dates(tmp_path, zero):
    days = zero + (START + np.arange(100)) / 86400
    Table({"TIME": days, "ch": noise(1, 100)[0]}, units={"TIME": "d"}).write(tmp_path / "a.fits")
    assert load(tmp_path / "a.fits").stream.start == pytest.approx(START, abs=1e-3)
