import pytest

from todpack.validation._replay import settings_to_try


@pytest.mark.parametrize(
    ("choice", "labels"),
    [
        ({"plain": True}, "plain-3"),
        ({"bits": [2, 4, 2], "plain": True}, "plain-2 plain-4"),
        ({"budgets": ["1%", "0.01"], "lossless": True}, "budget-1% lossless"),
        ({"bits": [5], "budgets": ["2%"], "for_quota": True}, "default-5 budget-2%"),
        (
            {},
            "plain-3 default-1 default-2 default-3 default-4 "
            "budget-10% budget-1% budget-0.1% lossless",
        ),
    ],
)
def test_the_settings_tried(choice, labels):
    tried = settings_to_try(**choice, window=1024, band=(0.2, 0.4))
    assert [settings.label for settings in tried] == labels.split()
    assert {(settings.window, settings.band) for settings in tried} == {(1024, (0.2, 0.4))}


def test_a_quota_adds_budgets_to_the_range():
    added = set(settings_to_try(for_quota=True)) - set(settings_to_try())
    assert {settings.max_noise for settings in added} == {0.05, 0.02, 0.005, 0.002}
