import pytest

from support.replay import replay_json, rows, run, save
from todpack.codec import InputError
from todpack.formats.internal import parse_quota


@pytest.mark.parametrize(
    ("text", "gb"),
    [
        ("150GB/day", 150),
        (" 150 GB / d ", 150),
        ("80GB", 80),
        ("1.2TB/day", 1200),
        ("1GiB/day", 1.073741824),
        ("150Gbit/day", 18.75),
        ("5Mbit/s", 54),
        ("1GB/h", 24),
    ],
)
def test_quotas(text, gb):
    assert parse_quota(text) == pytest.approx(1e9 * gb)


@pytest.mark.parametrize("text", ["150", "", "0GB/day", "-1GB/day", "1e999GB", "1GB/week", "lots"])
def test_what_is_not_a_quota(text):
    with pytest.raises(InputError, match="150GB/day"):
        parse_quota(text)


def test_a_small_b_is_not_guessed_at():
    with pytest.raises(InputError, match="write 150GB/d or 150Gbit/d"):
        parse_quota("150Gb/d")


def test_the_best_setting_is_the_quietest_that_fits(tmp_path):
    arguments = (save(tmp_path / "a.npz"), "--no-peers", "--detectors", 14_000, "--quota")
    result = replay_json(*arguments, "80GB/day")
    found = rows(result["total"])
    best = found[result["quota"]["best"]]
    assert best["gb_per_day"] <= 80
    quieter = [r for r in found.values() if r["noise_increase_p95"] < best["noise_increase_p95"]]
    assert quieter
    assert all(row["gb_per_day"] > 80 for row in quieter)
    assert f"14,000 detectors is {best['codec']}." in run("replay", *arguments, "80GB/day").out
    assert replay_json(*arguments, "10TB/day")["quota"]["best"] == "lossless"
    assert replay_json(*arguments, "1GB/day")["quota"]["best"] is None
    assert "No setting tried fits 1 GB a day" in run("replay", *arguments, "1GB/day").out
