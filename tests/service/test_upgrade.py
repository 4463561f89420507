"""Release 1.0 itself, from the repository's history, against today's daemons."""

import io
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from support import ROOT
from support.daemons import DaemonProcess, archived, counts, joined, spooled, until
from support.frozen_service import summary
from todpack.formats import Archive
from todpack.service import Producer, ServiceError

RELEASE_1 = "c5c1da4"
FROZEN = Path(__file__).parent / "frozen" / "1"
# Its uplink would first compile every lossy kernel, which these tests do not need.
WITHOUT_WARM_UP = """
import runpy, todpack.service._uplink as uplink
assert uplink.__file__.endswith("_uplink.py") and uplink.warm_up
uplink.warm_up = lambda: None
runpy.run_module("todpack.cli", run_name="__main__")
"""


@pytest.fixture(scope="module")
def release_1(tmp_path_factory):
    """A folder to import it from."""
    command = ["git", "-C", ROOT, "archive", RELEASE_1, "cli", "codec", "formats", "service"]
    export = shutil.which("git") and subprocess.run(command, capture_output=True)
    if not export or export.returncode:
        pytest.skip("release 1.0 is not in git's history here: test in a full clone")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(export.stdout)) as files:
        files.extractall(folder / "todpack", filter="data")
    # A regular package, so that no part of it is found in today's.
    (folder / "todpack" / "__init__.py").touch()
    return folder


@pytest.fixture
def run_old(site, release_1):
    def run(folder, *arguments, env=()):
        command = [sys.executable, "-c", WITHOUT_WARM_UP, *arguments]
        env = dict(env, PYTHONPATH=str(release_1))
        site.daemons.append(DaemonProcess(folder, command, env=env, cwd=release_1))
        return site.daemons[-1]

    return run


def send_lossy_and_exact(site):
    """Each with a side channel, whose frames an old ground may be able to read."""
    exact = counts(3, 1024)
    lossy = np.random.default_rng(0).standard_normal((3, 1024))
    for name, data in (("hk", exact), ("w1", lossy)):
        with Producer(site.ingest, name, 152.6, timeout=120) as producer:
            producer.attach("log", name)
            producer.send(data, {"az": np.arange(1024)})
    return exact, lossy


def assert_arrived_once(site, exact, lossy):
    np.testing.assert_array_equal(joined(site.archive, "hk"), exact)
    assert np.mean((joined(site.archive, "w1") - lossy) ** 2) < 0.05
    for name in ("hk", "w1"):
        az = [block.channels["az"] for block in archived(site.archive, name, finished=True)]
        np.testing.assert_array_equal(np.hstack(az), np.arange(1024))
        with Archive(site.archive, stream=name) as archive:
            assert [one.data for one in archive.attachments()] == [name.encode()]
    assert not (site.archive / ".damaged").exists()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_new_uplink_waits_for_an_old_ground_to_be_upgraded(site, run_old):
    old = run_old(site.archive, "ground", "--listen", site.link, "--archive", site.archive)
    uplink = site.uplink("--stream", "hk=lossless", "--frame-samples", 256)
    sent = send_lossy_and_exact(site)
    old.ready()
    reason = until(lambda: uplink.status.alarms.get("ground"))
    assert "format version 2" in reason
    assert "upgrade todpack" in reason
    assert "format version 2" in until(lambda: old.status.alarms.get("too_new"))
    uplink.stop(), old.stop()
    assert spooled(uplink.folder)
    assert not list(archived(site.archive, "w1"))

    ground = site.ground()
    uplink.start().drained()
    until(lambda: not uplink.status.alarms)
    ground.stop()
    assert_arrived_once(site, *sent)


def test_an_old_ground_leaves_new_files_in_its_inbox(site, run_old):
    pickup, inbox = site.folder / "pickup", site.folder / "inbox"
    old = run_old(site.archive, "ground", "--inbox", inbox, "--archive", site.archive)
    uplink = site.uplink("--pickup", pickup, "--stream", "hk=lossless", "--frame-samples", 256)
    sent = send_lossy_and_exact(site)
    uplink.stop(), old.ready()
    dropped = contents(pickup)
    for name in sorted(dropped, reverse=True):
        (pickup / name).rename(inbox / name)
    assert "upgrade todpack" in until(lambda: old.status.alarms.get("too_new"))
    old.stop()
    assert contents(inbox) == dropped

    ground = site.ground("--inbox", inbox).ready()
    until(lambda: not any(inbox.iterdir()))
    assert not ground.stop().status.alarms
    assert_arrived_once(site, *sent)


def test_an_old_uplink_refuses_attachments_and_still_takes_the_samples(site, run_old):
    spool, data = site.folder / "spool", counts(3, 100)
    flags = ("--ingest", site.ingest, "--ground", site.link, "--spool", spool, "--lossless")
    uplink, _ = run_old(spool, "uplink", *flags), site.ground()
    producer = Producer(site.ingest, "w", 10, timeout=120)
    producer.attach("log", "text")
    with pytest.raises(ServiceError, match="takes no attachments: upgrade it"):
        producer.flush()
    producer.send(data)
    with pytest.raises(ServiceError, match="takes no attachments"):
        producer.close()
    uplink.kill()  # before it has compiled its kernels
    site.uplink("--lossless", flush_after=0.1).drained()
    np.testing.assert_array_equal(joined(site.archive), data)


def test_an_old_producer_and_subscriber_work_with_a_quota_and_a_kept_copy(site, release_1):
    site.ground("--publish", site.publish).ready()
    uplink = site.uplink("--quota", "80GB/day", "--keep", site.folder / "kept")
    script = f"""
import numpy as np
from todpack.service import Producer, Subscriber
with Subscriber({site.publish!r}) as subscriber:
    with Producer({site.ingest!r}, "w1", 10, timeout=120) as producer:
        producer.send(np.sin(np.arange(500.0) ** 2))
    assert np.allclose(subscriber.receive(120).data, np.sin(np.arange(500.0) ** 2), atol=0.2)
"""
    subprocess.run([sys.executable, "-c", script], cwd=release_1, check=True, timeout=200)
    uplink.drained()
    np.testing.assert_array_equal(joined(site.folder / "kept")[0], np.sin(np.arange(500.0) ** 2))


@pytest.mark.parametrize("release", ["old", "new"])
def test_an_old_spool_reaches_a_new_ground_under_either_uplink(site, run_old, release):
    """The outbox holds lossy frames of version 1, and the journal samples that go exactly."""
    shutil.copytree(FROZEN, site.folder, dirs_exist_ok=True)
    spool, ground = site.folder / "spool", site.ground()
    flags = ("--ingest", site.ingest, "--ground", site.link, "--spool", spool, "--lossless")
    # The frozen spool grows older by the day, and would be `stale`.
    env = {"TODPACK_UPLINK_STALE_AFTER": "1e10"}
    uplink = (run_old if release == "old" else site.run)(spool, "uplink", *flags, env=env)
    data = counts(3, 100)
    with Producer(site.ingest, "fresh", 10, timeout=120) as producer:
        producer.send(data)
    uplink.drained()
    assert not ground.ready().stop().status.alarms
    np.testing.assert_array_equal(joined(site.archive, "fresh"), data)
    with np.load(FROZEN / "expected.npz") as expected:
        np.testing.assert_equal(summary(site.archive), dict(expected))
