from contextlib import ExitStack

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

from support import recording
from support.files import START, load, noise, ok, refused
from todpack.formats._readers.fits.units import list_fits
from todpack.formats._signal.values import physical


@pytest.fixture
def listed(tmp_path):
    """Writes units, and gives the last group's datasets with their values decided."""

    def write(unit, edit=lambda content: content):
        path = tmp_path / "a.fits"
        unit.writeto(path, overwrite=True)
        path.write_bytes(edit(path.read_bytes()))
        group = list_fits(path, resources)[-1]
        return {name: physical(dataset) for name, dataset in group.datasets.items()}

    with ExitStack() as resources:
        yield write


def table(*columns, kind=fits.BinTableHDU, **cards):
    unit = kind.from_columns(columns)
    unit.header.update(cards)
    return unit


def assert_holds(dataset, expected):
    """Whole, and in a range of each axis."""
    expected = np.asarray(expected)
    assert (dataset.shape, dataset.dtype.name) == (expected.shape, expected.dtype.name)
    assert_array_equal(dataset.whole(), expected)
    for axis, length in enumerate(expected.shape):
        for start in (1, length):
            part = expected.take(np.arange(start, length), axis)
            assert_array_equal(dataset.read(axis, start, length), part)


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


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "u4"])
def test_a_cube_keeps_its_type(listed, kind, dtype):
    cube = (np.arange(60).reshape(3, 4, 5) - 30).astype(dtype)
    assert_holds(listed(kind(cube, name="A"))["A"], cube)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("scale", "dtype"), [(1e-6, "f8"), (0.5, "f4")])
def test_a_scaled_image_loses_no_digits(listed, kind, scale, dtype):
    counts = noise(3, 20, "i2")
    counts[1, 2] = -5
    unit = kind(counts, name="A")
    unit.header.update(BSCALE=scale, BZERO=300, BLANK=-5)
    assert_holds(
        listed(unit)["A"], np.where(counts < 0, np.nan, counts * scale + 300).astype(dtype)
    )


def test_an_image_of_quantised_tiles_is_what_astropy_reads(listed, tmp_path):
    data = noise(3, 200)
    data[1, 5] = np.nan
    found = listed(fits.CompImageHDU(data, name="A"))["A"]
    assert np.isnan(found.whole()[1, 5])
    assert_holds(found, fits.getdata(tmp_path / "a.fits"))


@pytest.mark.parametrize("step", [{"CDELT2": 4}, {"CD2_2": 4}, {"CDELT2": 2, "PC2_2": 2}])
def test_an_image_s_time_axis(listed, step):
    cards = {"CTYPE2": "TT(TAI)", "CUNIT2": "ms", "CRPIX2": 1, "CRVAL2": 7, **step}
    found = listed(fits.PrimaryHDU(noise(5, 3), fits.Header(cards)))
    assert found["PRIMARY"].dims == ("time", "")
    assert_holds(found["time"], np.arange(1.0, 6))
    assert found["time"].attrs == {
        **{"TCTYP": "TT(TAI)", "TCUNI": "ms"},
        **{"TCRPX": 1, "TCRVL": 7, "TCDLT": 4},
    }


def test_a_time_axis_without_a_step_has_no_times(tmp_path):
    fits.PrimaryHDU(noise(3, 5), fits.Header({"CTYPE2": "TIME"})).writeto(tmp_path / "a.fits")
    found = load(tmp_path / "a.fits")
    assert (found.data.shape, found.stream.rate, found.channels) == ((5, 3), None, {})


def test_cells_of_every_type(listed):
    cube = noise(4, 30).reshape(4, 2, 3, 5)
    phasors = (noise(4, 3) + 1j * noise(4, 3, seed=1)).astype("c8")
    bits, large = noise(4, 11) > 500, 2**64 - 1 - np.arange(4, dtype="u8")
    words = np.array([[b"a", b"bc"]] * 4, "S3")
    found = listed(
        table(
            fits.Column("BITS", "11X", array=bits),
            fits.Column("CUBE", "30E", dim="(5,3,2)", array=cube),
            fits.Column("IQ", "3C", array=phasors),
            fits.Column("LARGE", "K", bzero=2**63, array=large),
            fits.Column("WORDS", "6A", dim="(3,2)", array=words),
            **{"1CTYP2": "TIME", "3CTYP2": "FREQ"},
        )
    )
    for name, values in zip(found, (bits, cube, phasors, large, words), strict=True):
        assert_holds(found[name], values)
    assert found["CUBE"].dims == ("", "FREQ", "", "time")


@pytest.mark.parametrize("blocks", [True, False])
def test_a_cell_s_time_axis_gives_the_rate(tmp_path, blocks):
    data = noise(3, 200)
    column = fits.Column("DATA", "200E", array=data)
    if blocks:
        cells = data.reshape(3, 4, 50).swapaxes(0, 1)
        column = fits.Column("DATA", "150E", dim="(50,3)", array=cells)
    table(column, **{"1CTYP1": "TIME", "1CDLT1": 4, "1CUNI1": "ms"}).writeto(tmp_path / "a.fits")
    found = load(tmp_path / "a.fits", 64)
    assert_array_equal(found.data, data)
    assert found.stream.rate == 250


def test_an_unsigned_image_as_cfitsio_packs_it_with_plio(listed):
    counts = noise(3, 20, "i2")
    unit = fits.CompImageHDU(counts, name="A", compression_type="PLIO_1")
    unit.header["BZERO"] = 32768
    assert_holds(listed(unit)["A"], counts.astype("u2"))


def test_an_undefined_logical_is_not_false(listed):
    unit = table(fits.Column("OK", "L", array=[True, False, True, True]))
    found = listed(unit, lambda content: content.replace(b"TFTT", b"TF\0T"))
    assert_holds(found["OK"], [1, 0, np.nan, 1])


def test_names_may_repeat_or_be_absent(listed):
    unit = table(*(fits.Column(f"N{n}", "D", array=[n, 9]) for n in range(3)))
    found = listed(unit, lambda text: text.replace(b"'N1", b"'N0").replace(b"TTYPE3", b"OTHER3"))
    assert {name: one.whole()[0] for name, one in found.items()} == {
        "N0_1": 0,
        "N0_2": 1,
        "col3": 2,
    }


@pytest.mark.parametrize("pointer", "PQ")
def test_variable_length_rows_of_one_length_are_an_array(listed, pointer):
    data = noise(5, 40)
    found = listed(table(fits.Column("DATA", f"{pointer}E()", array=list(data))))["DATA"]
    assert_holds(found, data)
    assert_array_equal(found.read(1, 3, 5), data[:, 3:5])


def test_ragged_rows_are_joined_only_if_their_times_run_on(tmp_path):
    data, times = noise(1, 90)[0], START + np.arange(90) / 10
    for name, clock in (("a.fits", times), ("b.fits", START + np.arange(90) % 40)):
        table(
            fits.Column("TIME", "PD()", "s", array=np.split(clock, [40, 40, 70])),
            fits.Column("DATA", "PE()", array=np.split(data, [40, 40, 70])),
        ).writeto(tmp_path / name)
    found = load(tmp_path / "a.fits", 33)
    assert_array_equal(found.data, [data])
    assert_array_equal(found.channels["time"], times)
    assert "variable-length" in refused("info", tmp_path / "b.fits")


def test_ascii_fields(listed):
    unit = table(
        fits.Column("COUNT", "I6", null="*", array=[11, 22, 33, 44]),
        fits.Column("LEVEL", "F8.2", null="NULL", array=[1.25, 2.25, 3.25, 4.25]),
        kind=fits.TableHDU,
        TSCAL1=0.5,
    )
    edits = {b"    22": b"*     ", b"    33": b"      ", b"1.25": b" 125", b"2.25": b"NULL"}
    edits |= {b"3.25": b"    ", b"    4.25": b"4.25D+02"}

    def edit(content):
        header, rows = content[:-2880], content[-2880:]
        for old, new in edits.items():
            rows = rows.replace(old, new)
        return header + rows

    found = listed(unit, edit)
    assert_holds(found["COUNT"], [5.5, np.nan, 0, 22])
    assert_holds(found["LEVEL"], [1.25, np.nan, np.nan, 425])


def test_random_groups_are_refused_by_name(tmp_path):
    groups = fits.GroupData(noise(9, 20), parnames=["u"], pardata=[np.arange(9.0)], bitpix=-32)
    fits.GroupsHDU(groups).writeto(tmp_path / "a.fits")
    assert "random groups" in refused("info", tmp_path / "a.fits")


@pytest.mark.parametrize("kind", [fits.PrimaryHDU, fits.ImageHDU])
@pytest.mark.parametrize("tail", [b"\0" * 5000, b"special".ljust(2880), b"\xff\xfe" * 9])
def test_what_follows_the_last_extension_is_no_damage(tmp_path, kind, tail):
    kind(noise(2, 50)).writeto(tmp_path / "a.fits")
    with (tmp_path / "a.fits").open("ab") as file:
        file.write(tail)
    found = load(tmp_path / "a.fits")
    assert_array_equal(found.data, noise(2, 50))
    assert ("trailing bytes" in found.notices) == any(tail)


@pytest.mark.parametrize(("cards", "rate"), [({}, 50), ({"INHERIT": False}, None)])
def test_the_primary_header_is_inherited_unless_that_is_denied(tmp_path, cards, rate):
    primary = fits.PrimaryHDU(np.zeros(2, "u2"), fits.Header({"FSAMPLE": 50, "BUNIT": "m"}))
    image = fits.ImageHDU(noise(2, 50, "i2"), fits.Header(cards))
    fits.HDUList([primary, image]).writeto(tmp_path / "a.fits")
    found = load(tmp_path / "a.fits")
    assert_array_equal(found.data, noise(2, 50, "i2"), strict=True)
    assert (found.stream.rate, found.stream.units) == (rate, "")
