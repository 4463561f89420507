import pytest

from todpack.formats._common.rates import parse_data_rate

DAY = 86_400


@pytest.mark.parametrize(
    ("text", "amount", "unit", "seconds"),
    [
        ("150GB/day", 150e9, "byte", DAY),
        (" 1.5 TB / d ", 1.5e12, "byte", DAY),
        ("2GiB/hour", 2 * 2**30, "byte", 3600),
        (".5kbytes/h", 500, "byte", 3600),
        ("5Mbit/s", 5e6, "bit", 1),
        ("5MBITS/S", 5e6, "bit", 1),
        ("1e3bit/s", 1000, "bit", 1),
        ("50Mbps", 50e6, "bit", 1),
        ("50MBps", 50e6, "byte", 1),
        ("80GB", 80e9, "byte", None),
    ],
)
def test_spellings(text, amount, unit, seconds):
    assert parse_data_rate(text) == (amount, unit, seconds)


@pytest.mark.parametrize("text", ["150gb/day", "5Mb/s", "80Gb"])
def test_a_lone_small_b_is_not_taken_for_bits_or_bytes(text):
    assert parse_data_rate(text).unit == "b"


def test_a_byte_is_eight_bits():
    assert parse_data_rate("3kB/s").bits == parse_data_rate("24kbit/s").bits == 24_000


@pytest.mark.parametrize(
    "text",
    [
        "",
        "150",
        "GB/day",
        "0GB",
        "-1GB",
        "1e400GB",
        "nanGB",
        "1,5GB",
        "5PB",
        "5GB/week",
        "\u0665GB",
    ],
)
def test_what_is_not_a_positive_rate(text):
    assert parse_data_rate(text) is None
