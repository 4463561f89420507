"""Real uplinks and grounds, killed, cut off and filled up."""

import json
import random
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import TODPACK, todpack
from support.daemons import (
    DaemonProcess,
    archived,
    counts,
    endpoint,
    free_port,
    joined,
    spooled,
    until,
)
from support.relay import Relay
from todpack import codec
from todpack.service import Producer, ServiceError, Subscriber


def send(address, data, name="w1", step=1000, **options):
    with Producer(address, stream=name, rate=152.6, timeout=120, **options) as producer:
        for offset in range(0, data.shape[1], step):
            producer.send(data[:, offset : offset + step])


def metrics_at(port):
    page = build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics").read().decode()
    families = text_string_to_metric_families(page)
    return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}


def test_streams_reach_archive_subscriber_status_and_metrics(site):
    port, odd = free_port(), 'odd "name" [/bold] \\'
    ground = site.ground("--publish", site.publish, "--metrics", port)
    uplink = site.uplink("--stream", "hk*=lossless", "--stream", "thin=budget-1%")
    data = np.random.default_rng(0).standard_normal((600, 9000)).astype("f4")
    names = [f"det{row}" for row in range(600)]
    ground.ready()
    with Subscriber(site.publish, odd) as subscriber:
        send(site.ingest, data, odd, detectors=names, start=1e9)
        send(site.ingest, data[:40], "hk1")
        send(site.ingest, data[:40], "thin")
        blocks = [subscriber.receive(60), subscriber.receive(60)]
        uplink.drained()
        assert subscriber.receive(0.2) is None
    assert [block.position for block in blocks] == [0, 4096]
    assert (blocks[1].names, blocks[1].times[0]) == (tuple(names), 1e9 + 4096 / 152.6)
    decoded = np.hstack([block.data for block in blocks])
    np.testing.assert_array_equal(decoded, joined(site.archive, odd))
    np.testing.assert_array_equal(joined(site.archive, "hk1"), data[:40])
    assert np.mean((decoded - data) ** 2) == pytest.approx(0.0358, rel=0.05)
    assert np.mean((joined(site.archive, "thin") - data[:40]) ** 2) == pytest.approx(0.02, rel=0.1)

    until(lambda: len(ground.status.streams) == 3)
    status = json.loads(todpack("status", site.archive, "--json").stdout)
    assert (status["link"], status["alarms"]) == ("up", {})
    assert 3 < status["streams"][odd]["bits_per_sample"] < 3.1
    worst = status["streams"][odd]["worst"][0]
    assert 0.0177 < worst["noise_increase"] < 0.025
    shown = todpack("status").stdout
    assert f"stream {odd}: 600 detectors, default-3" in shown
    assert f"uplink in {uplink.folder}: running" in shown
    metrics = metrics_at(port)
    assert metrics["todpack_stream_samples_total", odd] == data.size
    assert (
        metrics["todpack_worst_noise_increase", worst["detector"], odd] == worst["noise_increase"]
    )
    assert (metrics["todpack_link_up",], metrics["todpack_alarm", "full"]) == (1, 0)

    out = site.folder / "out.npz"
    assert not todpack("decompress", site.archive, out, "--stream", odd).returncode
    np.testing.assert_array_equal(np.load(out)["data"], decoded)


def test_both_daemons_flag_a_detector_for_as_long_as_it_is_over_its_promise(site):
    port = free_port()
    daemons = [site.ground("--metrics", port), site.uplink("--plain", "--frame-samples", 4096)]
    calm = np.random.default_rng(0).standard_normal((3, 4096))
    drifting = calm + np.outer([0, 30, 0], np.sin(np.arange(4096) / 300))

    def send_and_wait(data, alarmed):
        send(site.ingest, data, detectors=["a", "b", "c"])
        until(lambda: all(one.is_ready() for one in daemons))
        until(lambda: all(("noise" in one.status.alarms) == alarmed for one in daemons))

    send_and_wait(drifting, True)
    for daemon in daemons:
        shown = todpack("status", daemon.folder)
        assert shown.returncode == 3
        assert "1 over their promise: b +" in shown.stdout
        assert "drop --plain" in shown.stdout
    metrics = metrics_at(port)
    assert metrics["todpack_alarm", "noise"] == metrics["todpack_stream_over_promise", "w1"] == 1
    assert metrics["todpack_over_promise_noise_increase", "b", "w1"] > 1
    send_and_wait(calm, False)
    assert metrics_at(port)["todpack_stream_over_promise", "w1"] == 0
    send_and_wait(drifting, True)
    for daemon in daemons:
        assert daemon.log.count("1 of its detectors (b +") == 1
        assert daemon.log.count("alarm noise is over") == 1


def test_both_daemons_show_what_has_stopped_until_it_is_retired(site, monkeypatch):
    monkeypatch.setenv("TODPACK_GROUND_STOPPED_AFTER", "0.5")
    monkeypatch.setenv("TODPACK_GROUND_SILENT_AFTER", "2")
    ports = free_port(), free_port()
    ground = site.ground("--metrics", ports[0])
    uplink = site.uplink("--metrics", ports[1], stopped_after=0.5, flush_after=0.1, name="pole")
    with Producer(site.ingest, "done", 10, start=1e9) as producer:
        producer.send(counts(2, 101))
    with Producer(site.ingest, "hung", 10, start=1e9) as producer:
        producer.send(counts(2, 101))
        producer.flush()
        uplink.drained()
        until(lambda: "1 more" in ground.status.alarms.get("stopped", ""))
        until(lambda: "stopped" in uplink.status.alarms)
        assert "'hung'" in uplink.status.alarms["stopped"]
        assert "more" not in uplink.status.alarms["stopped"]
        for metrics in map(metrics_at, ports):
            assert metrics["todpack_stream_last_sample_seconds", "hung"] == 1e9 + 10
            assert metrics["todpack_alarm", "stopped"] == 1
        shown = todpack("status", uplink.folder, "--retire-stream", "hung")
        assert (shown.returncode, "hung" in shown.stdout) == (0, False)
        assert "last sample 2001-09-09T01:46:50Z" in shown.stdout
    uplink.kill()
    shutil.rmtree(site.archive / "done")
    until(lambda: {"silent", "wiped"} <= ground.status.alarms.keys())
    refused = todpack("status", site.archive, "--retire-uplink", "pol")
    assert (refused.returncode, "name one of ['pole']" in refused.stderr) == (1, True)
    flags = ("--retire-uplink", "pole", "--dismiss", "wiped", "--retire-stream", "done", "--json")
    status = json.loads(todpack("status", site.archive, *flags).stdout)
    assert (list(status["alarms"]), list(status["streams"])) == (["stopped"], ["hung"])


def test_kills_and_cuts_lose_and_repeat_nothing(site):
    data, chance = counts(20, 60_000), random.Random(0)
    with Relay(site.link, delay=0.01) as relay:
        ground = site.ground()
        uplink = site.uplink(
            "--lossless", "--frame-samples", 256, ground=relay.endpoint, link_timeout=2
        )
        faults = [uplink, ground, relay, uplink, ground, relay]
        with Producer(site.ingest, "w1", 152.6, timeout=120) as producer:
            for victim, part in zip(faults, np.hsplit(data, len(faults)), strict=True):
                uplink.ready(), ground.ready()
                blocks = np.hsplit(part, 50)
                for index, block in enumerate(blocks):
                    producer.send(block)
                    if index == 10:
                        producer.flush()
                time.sleep(chance.uniform(0, 0.05))
                if victim is relay:
                    relay.cut(silently=producer.position < data.shape[1])
                    relay.mend()
                else:
                    victim.kill().start()
        uplink.drained()
    ground.stop()
    blocks = list(archived(site.archive, finished=True))
    np.testing.assert_array_equal(np.hstack([block.data for block in blocks]), data)
    assert len({block.stream.run for block in blocks}) == 1


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_flushes_the_partial_frame(site, number):
    data = counts(4, 100)
    ground, uplink = site.ground(), site.uplink("--lossless", flush_after=1000)
    with Producer(site.ingest, "w1", 10) as producer:
        producer.send(data)
        producer.flush()
        until(lambda: uplink.status.link == "up")
        assert not list(archived(site.archive))
        uplink.stop(number)
    ground.stop(number)
    np.testing.assert_array_equal(next(archived(site.archive, finished=True)).data, data)
    result = todpack("status", uplink.folder)
    assert (result.returncode, "stopped" in result.stdout) == (1, True)


def test_a_spool_at_its_limit_holds_the_producer_back_until_the_ground_comes(site):
    data = counts(50, 40_000)
    uplink = site.uplink("--lossless", "--spool-limit", "1MB", stale_after=0.5).ready()
    sender = threading.Thread(target=send, args=(site.ingest, data, "w1", 200))
    sender.start()
    until(lambda: uplink.status.backlog_bytes > 850_000 and len(uplink.status.alarms) == 2)
    with (
        pytest.raises(ServiceError, match="at its limit"),
        Producer(site.ingest, "w2", 1, timeout=3) as p,
    ):
        p.send([1])
    assert sum(path.stat().st_size for path in spooled(uplink.folder)) < 1_100_000
    result = todpack("status", uplink.folder)
    assert (result.returncode, result.stdout.count("ALARM")) == (3, 2)
    assert sender.is_alive()
    site.ground()
    sender.join()
    uplink.drained()
    np.testing.assert_array_equal(joined(site.archive), data)
    until(lambda: not uplink.status.alarms)


def on_small_disk(site, folder, own, *arguments):
    """Runs a daemon for which `folder` is a disk of 8 MB. Returns it, and a way to that disk."""
    folder.mkdir()
    wrapper = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        'mount -t tmpfs -o size=8m disk "$0" && exec "$@"',
        folder,
    ]
    if not shutil.which("unshare") or subprocess.run([*wrapper, "true"]).returncode:
        pytest.skip("needs mount namespaces: run as root on Linux")
    daemon = DaemonProcess(own, [*wrapper, *TODPACK, *arguments])
    site.daemons.append(daemon)
    daemon.folder = Path(f"/proc/{daemon.process.pid}/root{own}")
    return daemon, Path(f"/proc/{daemon.process.pid}/root{folder}")


def fill(folder):
    with pytest.raises(OSError, match="No space"):
        (folder / ".filler").write_bytes(bytes(9 << 20))
    return folder / ".filler"


def test_full_disks_raise_alarms_and_lose_nothing(site):
    data = counts(20, 30_000)
    archive, spool = site.archive, site.folder / "spool"
    ground, _ = on_small_disk(
        site, archive, archive, "ground", "--listen", site.link, "--archive", archive
    )
    flags = ("--ingest", site.ingest, "--ground", site.link, "--spool", spool, "--lossless")
    uplink, _ = on_small_disk(site, spool, spool, "uplink", *flags, "--frame-samples", 512)
    ground.ready(), uplink.ready()
    with Producer(site.ingest, "w1", 10, timeout=120) as producer:
        producer.send(data[:, :10_000])
        producer.flush()
        fillers = [fill(daemon.folder) for daemon in (uplink, ground)]
        producer.send(data[:, 10_000:])
        until(lambda: {"full", "ground"} <= uplink.status.alarms.keys())
        fillers[0].unlink()
    assert "full" in ground.status.alarms
    fillers[1].unlink()
    uplink.drained()
    np.testing.assert_array_equal(joined(ground.folder), data)
    until(lambda: not (uplink.status.alarms or ground.status.alarms))


@pytest.mark.parametrize("is_shared", [False, True], ids=["of its own", "with the spool"])
def test_on_a_full_disk_the_oldest_kept_data_goes_and_no_producer_waits(site, is_shared):
    data, disk = np.random.default_rng(0).standard_normal((20, 150_000), "f4"), site.folder / "disk"
    spool = (disk if is_shared else site.folder) / "spool"
    flags = (f"--ingest={site.ingest}", f"--ground={site.link}", f"--spool={spool}")
    flags += (f"--keep={disk}/kept", "--frame-samples=1000", "--spool-limit=3MB")
    site.ground()
    uplink, seen = on_small_disk(site, disk, site.folder / "spool", "uplink", *flags)
    until(lambda: "kernels are compiled" in uplink.log)
    uplink.folder = seen / "spool" if is_shared else spool
    with Producer(site.ingest, "w1", 100, start=1e9, timeout=120) as producer:
        for block in np.hsplit(data, 75):
            producer.send(block)
            producer.flush()
            until(lambda: uplink.status.backlog_bytes + uplink.status.journal_bytes < 1e6)
    uplink.drained()
    kept = joined(seen / "kept")
    # The copy leaves the spool three times its journal, which may reach 0.7 MB.
    assert (50_000 if is_shared else 80_000) < kept.shape[1] < 120_000
    np.testing.assert_array_equal(kept, data[:, -kept.shape[1] :])
    until(lambda: uplink.status.keep.since == 1e9 + 1500 - kept.shape[1] / 100)
    assert "alarm" not in uplink.log


def test_many_uplinks_feed_one_ground_and_a_folder_has_one_daemon(site):
    ground, ingests = site.ground(), {"a": site.ingest, "b": endpoint()}
    uplinks = [site.uplink("--lossless", spool=name, ingest=at) for name, at in ingests.items()]
    for seed, (name, address) in enumerate(ingests.items()):
        send(address, counts(4, 500, seed), name)
    for seed, uplink in enumerate(uplinks):
        uplink.drained()
        np.testing.assert_array_equal(
            joined(site.archive, uplink.folder.name), counts(4, 500, seed)
        )
    until(lambda: len(ground.status.uplinks) == 2)
    uplinks[1].stop()
    other_uplink = ("uplink", "--ground", site.link, "--ingest")
    for command, message in [
        (("ground", "--listen", endpoint(), "--archive", site.archive), "another todpack daemon"),
        ((*other_uplink, endpoint(), "--spool", uplinks[0].folder), "another todpack daemon"),
        (("ground", "--listen", endpoint(), "--archive", uplinks[1].folder), "belongs to a"),
        ((*other_uplink, site.ingest, "--spool", site.folder / "c"), "choose a free port"),
    ]:
        result = todpack(*command)
        assert (result.returncode, message in result.stderr) == (1, True), result.stderr


def test_damage_in_the_spool_is_reported_at_both_ends_and_the_rest_arrives(site):
    data = counts(600, 3000, dtype="float32")
    uplink = site.uplink("--lossless", "--frame-samples", 1000)
    send(site.ingest, data)
    uplink.stop()
    [segment] = spooled(uplink.folder)
    content = bytearray(segment.read_bytes())
    content[len(content) // 2] ^= 1
    segment.write_bytes(content)
    ground = site.ground()
    uplink.start().drained()
    until(lambda: "damaged" in ground.status.alarms and "damaged" in uplink.status.alarms)
    assert "lost to damage" in todpack("info", site.archive).stdout
    result = todpack("decompress", site.archive, site.folder / "out.npz")
    assert not result.returncode, result.stderr
    decoded = np.load(site.folder / "out.npz")["data"]
    assert 0 < np.isnan(decoded).sum() <= 512 * 1000
    np.testing.assert_array_equal(decoded[~np.isnan(decoded)], data[~np.isnan(decoded)])


def test_dropped_files_may_come_late_twice_and_out_of_order(site):
    data, pickup, inbox = counts(20, 20_000), site.folder / "pickup", site.folder / "inbox"
    flags = ("--lossless", "--frame-samples", 1000, "--pickup", pickup)
    uplink = site.uplink(*flags, segment_size="100kB", pickup_after=0.5)
    ground = site.run(site.archive, "ground", "--inbox", inbox, "--archive", site.archive).ready()
    send(site.ingest, data)
    uplink.drained()
    files = sorted(pickup.glob("*.tpk"))
    assert sorted(pickup.iterdir()) == sorted(files + [f.with_suffix(".sem") for f in files])
    assert len(files) > 4

    def carry(*paths):
        for path in paths:
            shutil.copy(path, inbox)
            shutil.copy(path.with_suffix(".sem"), inbox)
            until(lambda path=path: not (inbox / path.with_suffix(".sem").name).exists())

    late = files.pop(2)
    (inbox / late.name).write_bytes(late.read_bytes()[:5000])
    shutil.copy(late.with_suffix(".sem"), inbox)
    (inbox / "foreign.tpk").write_bytes(codec.compress(data[0], lossless=True))
    (inbox / "foreign.sem").touch()
    carry(files[0], *files[::-1])
    until(lambda: {"inbox", "missing"} <= ground.status.alarms.keys())
    (inbox / "foreign.tpk").unlink()
    (inbox / late.name).write_bytes(late.read_bytes())
    until(lambda: not (inbox / late.name).exists() and not ground.status.alarms)
    np.testing.assert_array_equal(joined(site.archive), data)
    assert ground.status.duplicates
    assert not todpack("decompress", files[0], site.folder / "first.npz").returncode


def test_a_slow_subscriber_stalls_nothing_and_learns_what_it_missed(site, monkeypatch):
    monkeypatch.setenv("TODPACK_GROUND_SUBSCRIBER_QUEUE", "100kB")
    data = counts(100, 60_000)
    ground = site.ground("--publish", site.publish)
    uplink = site.uplink("--lossless", "--frame-samples", 1000)
    ground.ready()
    with Subscriber(site.publish) as subscriber:
        send(site.ingest, data)
        uplink.drained()
        np.testing.assert_array_equal(joined(site.archive), data)
        positions = [subscriber.receive(60).position]
        while positions[-1] < 59_000:
            positions.append(subscriber.receive(60).position)
        assert subscriber.missed
        for loss in subscriber.missed:
            positions += range(loss.position, loss.position + loss.samples, 1000)
        assert sorted(positions) == list(range(0, 60_000, 1000))

        ground.kill().start().ready()
        until(lambda: send(site.ingest, data[:1, :10], "again") or subscriber.receive(0.5))
