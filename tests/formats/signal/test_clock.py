from dataclasses import replace
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from numpy.testing import assert_allclose, assert_array_equal

from support.files import load, noise, ok
from todpack.codec import InputError
from todpack.formats._common.datasets import in_memory
from todpack.formats._common.read_options import ReadOptions
from todpack.formats._signal.clock.find_clock import find_clock

NOON, ISO, MJD = 1782043200.0, "2026-06-21T12:00:00", 61212.5
N = 3000
ELAPSED = np.arange(N) / 100
DATA = noise(3, N)


def column(values, **attrs):
    return replace(in_memory(np.asarray(values)), attrs=attrs)


def clock_of(attrs=(), samples=N, options=None, **beside):
    return find_clock(Path("a"), beside, dict(attrs), samples, options or ReadOptions())


def check(clock, expected=NOON + ELAPSED, within=1e-6):
    """The times are right, and the same in any chunks."""
    times = clock.read(0, len(expected))
    assert_allclose(times, expected, rtol=0, atol=within)
    assert clock.start == pytest.approx(expected[0], rel=0, abs=within)
    cuts = [0, 0, 1, *range(37, len(expected), 211), len(expected)]
    assert_array_equal(np.concatenate(list(map(clock.read, cuts, cuts[1:]))), times)
    return "\n".join(clock.notices)


def check_file(path, expected=NOON + ELAPSED):
    found = load(path, 999)
    assert_allclose(found.channels["time"], expected, rtol=0, atol=1e-6)
    assert found.stream.rate == 100
    return found


def write_fits(path, cards, values=ELAPSED, **keywords):
    columns = [fits.Column("TIME", "D", array=values, **keywords)]
    table = fits.BinTableHDU.from_columns([*columns, fits.Column("DATA", "3E", array=DATA.T)])
    table.header.update(cards)
    table.writeto(path)
    return path


@pytest.mark.parametrize(
    "cards",
    [
        {"MJDREF": MJD, "JDREF": 2450000.0, "DATEREF": "2000-01-01"},
        {"MJDREFI": 61212, "MJDREFF": 0.5, "MJDREF": 50000.0},
        {"MJDREFI": 50000, "MJDREF": MJD},
        {"JDREFI": 2461213, "JDREFF": 0.0, "DATEREF": "2000-01-01"},
        {"DATEREF": ISO},
        {"MJDREF": 61212.0, "TIMEOFFS": 43200.0},
        {"MJDREF": 61212.0, "TIMEZERI": 43199, "TIMEZERF": 1.0},
        {"MJDREF": 61212.0, "TIMEZERO": 0.5, "TIMEUNIT": "d"},
        {"MJDREF": 61212.0, "TSTART": 43200.0},
        {"DATE-OBS": ISO, "MJDREF": 0.0},
        {"DATE-OBS": "2026-06-21", "TIME-OBS": "12:00:00"},
        {"DATE-BEG": ISO, "DATE-OBS": "2026-06-21T11:00:00"},
        {"MJD-OBS": MJD},
    ],
    ids=" ".join,
)
def test_fits_epochs(tmp_path, cards):
    check_file(write_fits(tmp_path / "a.fits", cards, unit="s"))


@pytest.mark.parametrize(
    ("values", "attrs", "cards"),
    [
        (ELAPSED / 60, {}, {"MJDREF": MJD, "TIMEUNIT": "min"}),
        (ELAPSED, {}, {"MJDREF": MJD}),
        (np.arange(N) + 7, {"TCRPX": 7, "TCRVL": 500, "TCDLT": 10, "TCUNI": "ms"},
         {"DATEREF": "2026-06-21T11:59:59.5"}),
        (8e8 + ELAPSED, {"units": "s"}, {"DATE-OBS": ISO, "TSTART": 8e8}),
        (43200 + ELAPSED, {"units": "s"}, {"DATE-OBS": ISO}),
        (MJD * 86400 + ELAPSED, {"units": "s"}, {}),
        (NOON + ELAPSED, {"units": "s"}, {"JDREF": 0.0}),
        (NOON * 1e3 + np.arange(N) * 10, {}, {}),
        (np.arange(N) * 10, {}, {"rate": 100, "t0": NOON}),
        (ELAPSED + 500, {}, {"rate": 100, "start": NOON}),
        (ELAPSED, {}, {"start_time": b"2026-06-21 14:00+02:00"}),
        (np.arange(N) * np.timedelta64(10, "ms"), {}, {"start": np.datetime64(ISO, "ns")}),
    ],
)  # fmt: skip
def test_units_increments_and_starts(values, attrs, cards):
    clock = clock_of(cards, time=column(values, **attrs))
    check(clock)
    assert clock.rate == 100


@pytest.mark.parametrize("scale", ["TAI", "TT(TAI)", "TDB", "TCG", "GPS"])
def test_time_scales_become_utc(tmp_path, scale):
    name = {"GPS": "tai", "TT(TAI)": "tt"}.get(scale, scale.lower())
    epoch = Time(51544, format="mjd", scale=name)
    seconds = (getattr(Time(NOON + ELAPSED, format="unix"), name) - epoch).sec
    seconds -= 19 * (scale == "GPS")
    cards = {"TIMESYS": scale, "MJDREF": 51544.0}
    assert "to UTC" in check_file(write_fits(tmp_path / "a.fits", cards, seconds)).notices


def test_a_day_with_a_leap_second_is_not_stretched():
    midnight = 1483228800  # TAI - UTC went from 36 to 37 s.
    tai = column(np.array([-50, -1, 1, 2.0]) + 36, units="s since 2017-1-1", calendar="tai")
    utc = column([0, 59, 61, 62], units="s since 2016-12-31 23:59", calendar="utc")
    assert_array_equal(clock_of(samples=4, time=tai).read(0, 4) - midnight, [-50, -1, 0, 1])
    assert_array_equal(clock_of(samples=4, time=utc).read(0, 4) - midnight, [-60, -1, 0, 1])


@pytest.mark.parametrize(
    ("cards", "notice"),
    [
        ({"TIMESYS": "LOCAL"}, "stay in 'LOCAL'"),
        ({"TIMEPIXR": 0.0}, "TIMEPIXR is 0"),
        ({"TREFPOS": "BARYCENTER"}, "BARYCENTER"),
        ({"DATE-OBS": "2020-01-01T00:00:00"}, "but the times begin at 2026"),
        ({"MJDREF": 51544.0, "TIMEZERO": (MJD - 51544) * 86400}, "5 leap seconds"),
    ],
)
def test_what_is_not_applied_is_noted(cards, notice):
    assert notice in check(clock_of({"MJDREF": MJD} | cards, time=column(ELAPSED)))


@pytest.mark.parametrize(("name", "scale"), [("a.fits", "utc"), ("a.fits", "tt"), ("a.h5", "tai")])
def test_astropy_time_columns(tmp_path, name, scale):
    times = getattr(Time(NOON, ELAPSED, format="unix"), scale)
    table = Table({"obs": times, "data": DATA.T})
    table.write(tmp_path / name, **({"path": "t", "serialize_meta": True} if "h5" in name else {}))
    assert_array_equal(check_file(tmp_path / name).data, DATA)


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("seconds since 1970-1-1", "standard"),
        ("msec since 2026-6-21 3:4:5.25", "gregorian"),
        ("Hours since 2026-06-21T06:00:00Z", "proleptic_gregorian"),
        ("min since 2026-06-21 06:00:00 +05:30", "standard"),
        ("d since 2026-06-01 UTC", "standard"),
        ("microseconds since 1-1-1 0:0:0", "standard"),
        ("microseconds since 1-1-1", "proleptic_gregorian"),
    ],
)
def test_cf_times_as_netcdf4_writes_them(tmp_path, units, calendar):
    moments = netCDF4.num2date(np.arange(N) * 10, f"milliseconds since {ISO}", calendar)
    values = netCDF4.date2num(moments, units, calendar)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("det", 3)
        file.createDimension("n", N)
        file.createVariable("data", "f4", ("det", "n"))[:] = DATA
        when = file.createVariable("when", values.dtype, "n")
        when[:], when.units, when.calendar = values, units, calendar
    check_file(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("s since 2026-6-21 6:0:0 -6:00", ""),
        ("s after 2026-06-21 13:30 +0130", ""),
        ("s @ 20260621T120000", ""),
        ("s since 2026-06-21 06:00 -6", ""),
        ("s since 2026-06-08 12:00", "julian"),
    ],
)
def test_other_udunits_spellings(units, calendar):
    check(clock_of(when=column(ELAPSED, units=units, calendar=calendar)))


@pytest.mark.parametrize(
    ("attrs", "why"),
    [
        ({"units": "days since 2000-1-1", "calendar": "360_day"}, "calendar '360_day'"),
        ({"units": "months since 2000-1-1"}, "unit of 'time' is unknown"),
        ({"units": "s since launch"}, "'launch', which is not a date"),
    ],
)
def test_cf_times_that_are_no_clock(attrs, why):
    clock = clock_of(time=column(ELAPSED, **attrs))
    assert (clock.read, clock.start, clock.replaces) == (None, None, ())
    assert why in clock.notices[0]


@pytest.mark.parametrize("kind", ["i8", "M8[ns]", "U30", "fill"])
def test_missing_times(kind):
    times = np.datetime64(ISO, "ns") + np.arange(N) * np.timedelta64(10, "ms")
    times[[0, 100]] = np.datetime64("NaT")
    values, attrs = times.astype(kind.replace("fill", "i8")), {"units": "ns since 1970-01-01"}
    if kind == "fill":
        values[[0, 100]] = attrs["_FillValue"] = -1
    clock = clock_of(time=column(values, **attrs))
    assert_allclose(clock.read(0, N) - NOON, np.where(np.isnat(times), np.nan, ELAPSED), atol=2e-7)
    assert (clock.start, clock.rate) == (NOON, 100)


@pytest.mark.parametrize(
    "attrs",
    [
        {"sampling_rate_hz": 100, "start_time": np.bytes_(MJD), "mjd_time": np.True_},
        {"sample_rate": "0.1 kHz", "start_time": ISO},
        {"fs": 0.1, "fs_units": "kHz", "t0": NOON},
        {"sample_interval_ms": 10, "MJD-BEG": MJD},
        {"dt": np.float32(0.01), "start": np.array(ISO)},
        {"dt": np.timedelta64(10**7, "ns"), "start_time": int(NOON) * 10**9},
        {"TIMEDEL": 0.01, "MJDREF": 61212.0, "TSTART": 43200.0, "TIMEZERO": 43200.005},
        {"TIMEDEL": 0.01, "MJDREF": 61212.0, "TSTART": 43237.0, "TIMESYS": "TAI"},
    ],
    ids=" ".join,
)
def test_a_rate_and_a_start_without_times(attrs):
    clock = clock_of(attrs)
    assert (clock.rate, clock.start) == (100, NOON)


def test_what_only_looks_like_a_rate_or_a_start():
    clock = clock_of({"rate": "2 deg/s", "T0": 290.0, "DATE-OBS": "2026-06-21"})
    assert (clock.rate, clock.start) == (None, None)
    assert clock_of({"TIMEDEL": 0.004}, time=column(NOON + ELAPSED)).rate == 100


def test_an_mjd_without_a_unit_is_not_taken_for_seconds():
    clock = clock_of({"DATE-OBS": ISO, "TIMESYS": "UTC"}, time=column(MJD + ELAPSED / 86400))
    assert "is read as days" in check(clock)


def test_microseconds_within_the_second_lose_to_the_seconds():
    parts = {"time_usec": column(np.arange(N) % 100 * 10**4), "time": column(NOON + ELAPSED // 1)}
    check(clock_of({"start": NOON}, **parts))


def test_the_best_clock_wins():
    exposures = np.random.default_rng(0).normal(0.01, 1e-4, N)
    poor = {
        "int_time": column(ELAPSED, units="s"),
        "time_a": column(np.full(N, NOON)),
        "time_b": column(exposures, units="s"),
    }
    assert clock_of(**poor).read is None
    coarse = {"uptime": column(ELAPSED, units="s", axis="T"), "utc": column(NOON + ELAPSED // 1)}
    clock = clock_of(**poor, **coarse, TSTAMP=column(NOON + ELAPSED))
    assert "times are from 'TSTAMP'" in check(clock)
    assert clock_of(options=ReadOptions(time="uptime"), **coarse).start == 0


@pytest.mark.parametrize("ticks", [1, 3, 5, 100, 250])
@pytest.mark.parametrize("whole_seconds", [False, True])
def test_slow_and_fast_clocks_keep_a_gap(ticks, whole_seconds):
    times = np.arange(30 * ticks) / ticks
    times += NOON + 7 * (times >= 12)
    values = column(np.floor(times) if whole_seconds else times, samples_per_frame=ticks)
    clock = clock_of({"samples_per_frame": 100}, time=values)
    check(clock, NOON + ELAPSED + 7 * (ELAPSED >= 12))
    assert clock.rate == 100


def test_blocks_of_time_keep_short_gaps():
    rows = np.arange(30) + 0.05 * (np.arange(30) >= 20)
    clock = clock_of({"samples_per_frame": 100}, time=column(NOON + rows))
    check(clock, NOON + ELAPSED + 0.05 * (ELAPSED >= 20))
    rows = NOON + 1.2 * np.arange(30)
    clock = clock_of({"samples_per_frame": 100, "rate": 100}, time=column(rows))
    check(clock, np.add.outer(rows, ELAPSED[:100]).ravel())


def test_a_slow_clock_must_fit_if_its_ratio_is_not_stated():
    seconds = column(NOON + np.arange(30))
    assert "is taken to have" in check(clock_of(time=seconds))
    check(clock_of({"rate": 100}, samples=N - 50, time=seconds), (NOON + ELAPSED)[:-50])
    assert clock_of({"rate": 200}, time=seconds).read is None
    assert clock_of(samples=N + 1, time=seconds).read is None
    with pytest.raises(InputError, match="30 values for 3001 samples"):
        clock_of(samples=N + 1, options=ReadOptions(time="time"), time=seconds)


@pytest.mark.parametrize("rate", [2.5, 100, 152.6])
@pytest.mark.parametrize("gap", [0, 3.3, 600])
def test_whole_seconds_that_begin_and_break_between_steps(rate, gap):
    truth = NOON + 0.37 + np.arange(int(700 * rate)) / rate
    cut = int(350.2 * rate)
    truth[cut:] += gap
    clock = clock_of(samples=len(truth), time=column(truth.astype("i8")))
    assert "repeats its values" in check(clock, truth, within=1 / rate)
    assert clock.rate == rate
    steps = np.diff(clock.read(0, len(truth))) * rate
    assert list(np.flatnonzero(np.abs(steps - 1) > 0.01)) == [cut - 1] * bool(gap)


def test_whole_seconds_through_a_lossy_file(tmp_path):
    seconds = (NOON + ELAPSED).astype("i4")
    np.savez(tmp_path / "a.npz", data=DATA, time=seconds)
    ok("compress", tmp_path / "a.npz", tmp_path / "a.tpk")
    assert_array_equal(check_file(tmp_path / "a.tpk").channels["time_raw"], seconds)


def test_a_clock_in_astropys_gps_format_is_converted(tmp_path):
    times = 1_780_000_000 + np.arange(600) / 100
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["signal"], file["time"] = np.ones((2, 600)), Time(times, format="unix").gps
        file["time"].attrs.update(format="gps", offset=3)
    found = load(tmp_path / "a.h5")
    assert_allclose(found.channels["time"], times, rtol=0, atol=1e-5)
    assert "'offset' of 'time' has no standard meaning" in found.notices
