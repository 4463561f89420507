"""Jobs that overlap, but keep their order."""

from threading import Event

import pytest

from todpack.codec._threads import hand_on, run_all, wait_for_previous

# Only a failing test waits this long.
PATIENCE = 60


def test_a_job_starts_once_the_one_before_hands_on_and_can_wait_for_its_end():
    log, second_started = [], Event()

    def first():
        log.append("first measures")
        hand_on()
        assert second_started.wait(PATIENCE)
        log.append("first ends")

    def second():
        log.append("second starts")
        second_started.set()
        wait_for_previous()
        log.append("second goes on")

    run_all([first, second, lambda: log.append("third")], threads=3, period=1)
    assert log == ["first measures", "second starts", "first ends", "second goes on", "third"]


def test_a_failed_job_raises_and_leaves_none_waiting():
    with pytest.raises(ZeroDivisionError):
        run_all([lambda: 1 / 0, *[wait_for_previous] * 20], threads=3, period=1)
    assert run_all([hand_on, wait_for_previous, lambda: 1], threads=3) == [None, None, 1]
