"""The controller alone, over simulated days."""

import numpy as np
import pytest

from support.winter import QUOTA, SAMPLES, SPOOL, STEPS, cost, passes, simulate, winter
from todpack.service._uplink.quota.controller import QuotaController
from todpack.service._uplink.quota.ledger import SentBytes


def fitting_noise(load):
    levels = np.geomspace(0.001, 0.1, 2000)
    return next(n for n in levels if load * SAMPLES * 86_400 * cost(n, 0) / 8 < 0.985 * QUOTA)


@pytest.mark.parametrize("link", [None, passes])
def test_a_steady_load_fills_each_window_at_a_steady_level(link):
    run = simulate(5, link=link)
    assert run.volume.max() <= QUOTA
    assert run.volume[run.day > 2].min() > 0.97 * QUOTA
    late = run.noise[run.day > 3]
    assert late.max() / late.min() < 1.05
    assert late.mean() == pytest.approx(fitting_noise(1), rel=0.1)


@pytest.mark.parametrize(("before", "after"), [(0.8, 1.6), (1.6, 0.8)])
def test_it_settles_within_two_windows_of_a_step(before, after):
    run = simulate(6, load=lambda day: before if day < 3 else after)
    assert run.volume.max() <= QUOTA
    assert run.volume[run.day > 5].min() > 0.97 * QUOTA
    np.testing.assert_allclose(run.noise[run.day > 5], fitting_noise(after), rtol=0.15)


def test_a_load_that_repeats_each_day_gets_one_level():
    late = simulate(6, load=lambda day: 2.0 * (day % 1 < 0.5)).noise[3 * STEPS :]
    assert late.max() / late.min() < 1.05


def test_the_finest_level_is_used_if_it_fits():
    run = simulate(3, load=lambda day: 0.5)
    assert set(run.noise) == {0.001}
    assert run.backlog.max() == 0


def test_fixed_bytes_leave_less_to_share():
    run = simulate(5, fixed=lambda day: 0.25 * QUOTA / 86_400)
    assert run.noise[-1] == pytest.approx(fitting_noise(0.985 / 0.735), rel=0.1)


def test_a_ceiling_that_does_not_fit_is_told_and_holds():
    run = simulate(3, load=lambda day: 2, ceiling=0.02)
    assert (run.noise[-1], run.fits[-1], run.fits[0]) == (0.02, False, True)
    assert run.volume.max() <= QUOTA


def test_the_noise_reaches_its_ceiling_before_the_spool_is_full():
    run = simulate(6, link=lambda day: 0, spool=3 * QUOTA)
    assert run.noise[run.backlog < 0.3 * 3 * QUOTA].max() < 0.01
    assert set(run.noise[run.backlog > 0.8 * 3 * QUOTA]) == {0.1}


def test_a_winter_with_a_week_of_outage():
    run = winter(24, outages=[(5, 12)])
    assert run.volume.max() <= QUOTA
    assert run.backlog.max() < 0.7 * SPOOL
    assert run.backlog[-STEPS:].min() < 0.8 * run.backlog.max()
    is_usual = (run.day > 2) & ((run.day < 4) | (run.day > 14))
    assert run.volume[is_usual].min() > 0.97 * QUOTA
    assert run.fits.all()


def test_urgent_data_finds_room_behind_a_backlog_and_cannot_take_it_all():
    controller = QuotaController(1e6, 100, 0.1)
    controller.advance(200, backlog=10**7, free=10**9)
    controller.send(controller.allowance(False), is_urgent=False)
    assert controller.allowance(False) <= 0 < 3900 < controller.allowance(True)
    controller.advance(200, backlog=10**7, free=10**9)
    controller.send(controller.allowance(True, others_wait=True), is_urgent=True)
    assert controller.allowance(False) > 0.09e6


def test_a_burst_that_arrives_late_shares_no_short_window_with_the_next():
    sent = SentBytes(window=10, quota=1000)
    sent.add(0, 900)
    sent.expire(10.03)
    assert sent.total == 900
    sent.expire(10.05)
    assert sent.total == 0
