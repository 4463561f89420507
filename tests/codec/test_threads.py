"""Jobs that overlap, but keep their order."""

import time
from functools import partial
from threading import Event

import pytest

from todpack.codec._threads import await_turn, hand_on, run_all

# Only a failing test waits this long.
PATIENCE = 60


def test_jobs_start_together_and_take_each_stage_in_turn():
    log, second_started, second_measured = [], Event(), Event()

    def first():
        assert second_started.wait(PATIENCE)
        log.append("first measures")
        hand_on(0)
        assert second_measured.wait(PATIENCE)
        log.append("first ends")

    def second():
        second_started.set()
        await_turn(0)
        log.append("second measures")
        second_measured.set()
        await_turn(1)
        log.append("second goes on")

    run_all([first, second], threads=2, period=1)
    assert log == ["first measures", "second measures", "first ends", "second goes on"]


def test_a_job_that_takes_no_turn_does_not_let_the_next_jump_the_queue():
    log, third_started = [], Event()

    def first():
        assert third_started.wait(PATIENCE)
        time.sleep(0.05)
        log.append("first")

    def third():
        third_started.set()
        await_turn(0)
        log.append("third")

    run_all([first, lambda: None, third], threads=3, period=1)
    assert log == ["first", "third"]


def test_a_failed_job_raises_and_leaves_none_waiting():
    wait = partial(await_turn, 0)
    with pytest.raises(ZeroDivisionError):
        run_all([lambda: 1 / 0, *[wait] * 20], threads=3, period=1)
    assert run_all([partial(hand_on, 0), wait, lambda: 1], threads=3) == [None, None, 1]
