"""The parts that make, answer and judge requests."""

import numpy as np
import pytest

from support.daemons import counts
from support.pipeline import EXACT, Pole, client_of, store_all, unpack_all
from support.replay import run
from support.requests import ask
from todpack.codec import FormatError, Settings
from todpack.service._common.state_files import load_state, save_state
from todpack.service._daemon.config import GroundConfig
from todpack.service._daemon.counters import Counters
from todpack.service._ground.losses import Losses
from todpack.service._ground.requests import desk, make
from todpack.service._ground.requests.records import read_records
from todpack.service._ground.uplink_watch import UplinkWatch
from todpack.service._protocol.requests import Request
from todpack.service._uplink.compressor import Compressor
from todpack.service._uplink.keep.answerer import Answerer
from todpack.service._uplink.keep.kept_copy import KeptCopy


@pytest.fixture
def pole(tmp_path):
    """It has kept one span, which is in the archive too."""
    pole = Pole(tmp_path / "spool")
    pole.kept = KeptCopy(tmp_path / "kept", None, pole.spool.folder)
    pole.compressor = Compressor(
        pole.spool, lambda name: EXACT, Counters(), 0, 0, kept_copy=pole.kept
    )
    store_all(
        tmp_path / "archive", unpack_all(pole.drain(client_of(counts(3, 16), 16)).pack().content())
    )
    return pole


def answer(pole, request, live=EXACT):
    answerer = Answerer(pole.spool, pole.kept, lambda name: live, 1 << 20)
    answerer.take(request)
    answerer.work(np.inf, may_begin=True)
    return unpack_all(answerer.lane.outbox.read(0, 1 << 20))


@pytest.mark.parametrize(("live", "label"), [(EXACT, "lossless"), (Settings(), "budget-1%")])
def test_a_budget_leaves_a_lossless_stream_exact(pole, live, label):
    span, _ = answer(pole, Request(id="0123abcd", max_noise=0.01), live)
    assert [header.label for header, _ in span.frames] == [label]


def test_a_stored_request_with_an_impossible_time_is_taken_afresh(pole):
    request = Request(id="0123abcd")
    answer(pole, request)
    [path] = pole.spool.folder.glob("answers/requests/*")
    save_state(path, {**load_state(path), "time": np.inf})
    answerer = Answerer(pole.spool, pole.kept, lambda name: EXACT, 1 << 20)
    answerer.take(request)
    assert [np.isfinite(one.made) for one in answerer.statuses()] == [True]


def test_a_request_is_shown_before_any_ground_has_run(pole, tmp_path):
    request = ask(tmp_path / "archive", "--detectors", "0,1", "--samples", ":1")
    shown = run("status", tmp_path / "archive")
    assert f"{request}, waiting: stream 'w1', 2 detectors ('0', '1'), 1 sample," in shown.out
    assert (shown.code, shown.err) == (1, "")
    assert "no daemon has run" in run("status", tmp_path).err


def test_a_date_without_dashes_queues_nothing(pole, tmp_path):
    (tmp_path / "empty").mkdir()
    for archive in (tmp_path / "archive", tmp_path / "empty"):
        assert "may be a date" in run("request", archive, "--start", "20260621").err
        assert not list(read_records(archive))


def test_attachments_that_cannot_be_asked_for_are_noted(pole, tmp_path, monkeypatch):
    monkeypatch.setattr(make, "_MOST_ATTACHED_RUNS", -1)
    assert "no attachments are asked for" in run("request", tmp_path / "archive").err


@pytest.mark.parametrize("is_another_awaited", [False, True])
def test_a_comparison_that_fails_is_no_clean_end(pole, tmp_path, monkeypatch, is_another_awaited):
    def rotten(*_):
        raise FormatError("rot")

    archive = tmp_path / "archive"
    ask(archive, "--stream", "w1")
    uplinks = UplinkWatch(archive, 1000)
    if is_another_awaited:
        uplinks.hear("other", "session", 0, [], keeping="0000ffff")
    config = GroundConfig.load(None, {"archive": archive, "listen": "tcp://127.0.0.1:5556"})
    ground = desk.RequestDesk(config, uplinks, Losses(archive), lambda: None)
    monkeypatch.setattr(desk, "Holdings", rotten)
    monkeypatch.setattr(desk, "_CHECK_SECONDS", 60)
    for item in answer(pole, next(read_records(archive)).request):
        ground.take(item, "")
    ground.tend(is_last=False)
    [status] = ground.statuses()
    assert status.state == ("waiting" if is_another_awaited else "done")
    assert is_another_awaited or "it is unknown whether" in status.reason


def test_no_daemon_starts_in_a_kept_copy(pole, tmp_path):
    kept = tmp_path / "kept"
    before = sorted(kept.rglob("*"))
    for command in (
        ("ground", "--archive", kept, "--inbox", tmp_path / "inbox"),
        (
            "uplink",
            "--spool",
            kept,
            "--pickup",
            tmp_path / "inbox",
            "--ingest",
            f"ipc://{tmp_path}/i",
        ),
    ):
        assert "is an uplink's kept copy" in run(*command).err
    assert sorted(kept.rglob("*")) == before
