import pytest

from todpack.codec import InputError
from todpack.validation._sky import make_config


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nside": 1000}, "--nside 1000"),
        ({"area": 0.5}, "give 2 to 2500 square degrees"),
        ({"area": float("nan")}, "--area nan"),
        ({"area": 40_000}, "--area 40000"),
        ({"nside": 1024}, "at NSIDE 1024"),
        ({"hits": 10}, "from 80 to"),
        ({"hits": 10**8}, "--hits"),
        ({"seed": -1}, "--seed"),
        ({"max_noise": 0.5}, "noise budget"),
    ],
)
def test_settings_that_cannot_work_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make_config("quick", **changes)


def test_an_unknown_preset_is_refused():
    with pytest.raises(InputError, match="choose quick or paper"):
        make_config("slow")
