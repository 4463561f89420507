"""Real daemons under a quota, and with streams of several priorities."""

import time
from types import SimpleNamespace

import numpy as np
import pytest

from support.daemons import archived, counts, joined, spooled, until
from support.relay import Relay
from support.replay import run
from todpack.service import Producer
from todpack.service._daemon.config import UplinkConfig
from todpack.service._daemon.status import StatusFile
from todpack.service._uplink.daemon import Uplink
from todpack.service._uplink.lanes import Lane, take_turn
from todpack.service._uplink.quota import level
from todpack.service._uplink.quota.level import SharedLevel

PRIORITIES = '{"hk": {"lossless": true, "priority": 5}}'


def send(site, name, data):
    with Producer(site.ingest, name, 152.6, timeout=120) as producer:
        producer.send(data)


def test_the_level_follows_the_load_and_a_stream_keeps_its_own_codec(site):
    """3 bits a sample would just fit: 200,000 samples a second in 75 kB."""
    ground = site.ground()
    flags = ("--quota", "76kB/s", "--stream", "hk=lossless", "--frame-samples", 1024)
    uplink = site.uplink(*flags, quota_window=3).ready()
    send(site, "hk", counts(2, 100))
    uplink.drained()
    data = np.random.default_rng(0).standard_normal((20, 90_000), np.float32)
    began, volumes = time.monotonic(), []
    with Producer(site.ingest, "w1", 1e4, timeout=120) as producer:
        for index, block in enumerate(np.hsplit(data, 90)):
            time.sleep(max(0, began + 0.1 * index - time.monotonic()))
            producer.send(block)
            volumes.append((quota := uplink.status.quota).volume)
    uplink.drained()
    assert 0.9 * quota.bytes < max(volumes) <= quota.bytes == 228_000
    late = (joined(site.archive, "w1") - data)[:, -20_000:]
    assert 0.004 < np.sqrt(1 + np.mean(late**2)) - 1 < 0.05
    np.testing.assert_array_equal(joined(site.archive, "hk"), counts(2, 100))
    assert next(iter(ground.status.uplinks.values())).quota.bytes == quota.bytes
    assert "of 228.0 kB in the last 3 s" in run("status", uplink.folder).out
    assert "budget-0.1% to " in run("info", site.archive, "--stream", "w1").out


def test_a_quota_that_is_too_small_raises_an_alarm_outlasts_a_kill_and_drops_nothing(site):
    data = np.random.default_rng(0).standard_normal((40, 20_000), np.float32)
    with Relay(site.link) as relay:
        site.ground()
        flags = ("--quota", "2MB/h", "--max-noise", "1%")
        uplink = site.uplink(*flags, ground=relay.endpoint, quota_window=100)
        send(site, "w1", data)
        assert "even at 1% more noise" in until(lambda: uplink.ready().status.alarms.get("quota"))
        until(lambda: uplink.status.quota.volume > 1000)
        time.sleep(1.5)
        before = uplink.status.quota
        after = uplink.kill().start().ready().status.quota
        assert (after.noise, after.volume > 0.4 * before.volume) == (0.01, True)
        assert relay.forwarded < before.bytes
        uplink.stop()
        site.uplink(ground=relay.endpoint).drained()
    assert np.mean((joined(site.archive) - data) ** 2) < 0.022


@pytest.mark.parametrize("step", [-1e7, 1e7])
def test_a_step_of_the_clock_does_not_renew_the_quota(tmp_path, monkeypatch, step):
    config = UplinkConfig(spool=tmp_path, ground="tcp://127.0.0.1:1", quota="1GB/day")
    first = SharedLevel(config)
    first.controller.send(5e8, False)
    first.save_if_due(is_last=True)
    stepped = SimpleNamespace(time=lambda: time.time() + step, clock_gettime=time.clock_gettime)
    monkeypatch.setattr(level, "time", stepped)
    for one in (first, SharedLevel(config)):
        one.advance(0, 10**9, 0)
        assert one.status.volume == 5e8


def test_an_urgent_stream_passes_a_backlog_without_waiting_for_its_span(site):
    bulk, hk = counts(100, 10_000), counts(3, 50)
    with Relay(site.link, rate=2e6) as relay:
        relay.cut()
        site.ground().ready()
        flags = ("--lossless", "--frame-samples", 250)
        uplink = site.uplink(*flags, ground=relay.endpoint, streams=PRIORITIES, flush_after=1000)
        send(site, "w1", bulk)
        until(lambda: uplink.status.backlog_bytes > 1e6 and not uplink.status.journal_bytes)
        with Producer(site.ingest, "hk", 1, timeout=120) as producer:
            producer.send(hk)
            producer.flush()
            relay.mend()
            until(lambda: list(archived(site.archive, "hk")))
            assert relay.forwarded < 300_000
    # A lane that no stream has any more is still emptied.
    send(site, "hk", hk)
    uplink.stop()
    site.uplink(*flags).drained()
    np.testing.assert_array_equal(joined(site.archive, "hk"), np.hstack([hk, hk]))
    np.testing.assert_array_equal(joined(site.archive, "w1"), bulk)


def test_file_drop_closes_an_urgent_segment_first(site):
    pickup = site.folder / "pickup"
    uplink = site.uplink("--pickup", pickup, streams=PRIORITIES)
    send(site, "w1", counts(3, 500))
    send(site, "hk", counts(3, 50))
    [marker] = until(lambda: list(pickup.glob("*.sem")))
    assert marker.name.endswith(".p5.sem")
    assert spooled(uplink.folder)
    uplink.stop()
    ground = site.run(site.archive, "ground", "--inbox", pickup, "--archive", site.archive)
    until(lambda: not list(pickup.glob("*.sem")))
    assert (set(ground.stop().status.streams), ground.status.alarms) == ({"hk", "w1"}, {})


def test_no_lane_starves():
    lanes = [Lane(name, None) for name in ("p5", "", "p-1", "answers")]
    turns = [take_turn(dict.fromkeys(lanes, 100), [], lanes) for _ in range(1000)]
    assert turns[:5] == [lanes[0]] * 5
    assert turns.count(lanes[0]) > 700
    assert min(map(turns.count, lanes)) > 70


def test_bytes_are_dated_when_they_are_sent_however_long_packing_took(site, tmp_path):
    flags = {"spool": tmp_path, "ingest": site.ingest, "ground": site.link, "quota": "1GB/day"}
    uplink, dates = Uplink(UplinkConfig.load(None, flags)), []
    uplink._file = StatusFile(tmp_path, "uplink")
    with uplink.resources:
        uplink.resources.callback(uplink._file.close)
        uplink.listen(), uplink.start()
        until(uplink._warm_up.is_ready)
        uplink._compressor.work = lambda *_, **__: (
            dates.append(uplink._quota.now) or time.sleep(0.2)
        )
        uplink._link.step = lambda: dates.append(uplink._quota.now) or 0
        uplink.step()
    packed, sent = dates
    assert sent - packed >= 0.2
