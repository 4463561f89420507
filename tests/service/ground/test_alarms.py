"""What is absent raises an alarm: a drop file, an uplink, a stream, the archive."""

import shutil
import time

import numpy as np
import pytest

from support.daemons import archive_files, counts, joined
from support.pipeline import Pole, client_of, store_all, stream_of, unpack_all
from todpack import formats
from todpack.service._daemon import memory
from todpack.service._daemon.config import GroundConfig
from todpack.service._daemon.status import StatusFile, read_status
from todpack.service._ground.daemon import Ground
from todpack.service._protocol.link_sender import LinkSender

pytestmark = pytest.mark.usefixtures("quick_disk")

HOUR = 3600
DATA = counts(2, 80)


class North:
    """A ground that takes its steps when the test says so."""

    def __init__(self, folder):
        self.archive, self.inbox = folder / "archive", folder / "inbox"
        self.ground = None
        self.start()

    def start(self):
        self.archive.mkdir(exist_ok=True)
        self.ground = Ground(GroundConfig(archive=self.archive, inbox=self.inbox))
        self.ground._file = StatusFile(self.archive, "ground")
        self.ground.start()

    def kill(self):
        self.ground._file.close()

    def stop(self):
        self.ground._stopping = True
        self.ground.finish()
        self.ground._report()
        self.kill()

    def take(self, *files):
        for file in files:
            shutil.copy(file, self.inbox)
            shutil.copy(file.with_suffix(".sem"), self.inbox)
        list(self.ground._take_files(self.ground._inbox))
        assert not list(self.inbox.iterdir())

    def probe(self, session, name="pole", stored=0):
        probe = LinkSender(f"session-{session}", stored, 1).next_probe(0, stored)
        self.ground._hear(probe.model_copy(update={"name": name}))

    def forget(self, subject, name):
        memory.ask_to_forget(self.archive, subject, name)

    @property
    def status(self):
        self.ground._report()
        return read_status(self.archive)

    @property
    def alarms(self):
        return set(self.status.alarms)


@pytest.fixture
def north(tmp_path):
    north = North(tmp_path)
    yield north
    north.kill()


@pytest.fixture
def files(tmp_path):
    """Three runs, of three spans, one and one. Each span is a drop file."""
    pole = Pole(tmp_path / "spool", segment_size=1)
    for run, (first, stop) in enumerate([(0, 48), (48, 64), (64, 80)]):
        pole.drain(client_of(DATA[:, first:stop], 16, f"session-{run}", first)).pack()
    pickup = pole.pickup(tmp_path / "pickup")
    while pickup.export(flush=True):
        pass
    return sorted((tmp_path / "pickup").glob("*.tpk"))


@pytest.fixture
def wait(monkeypatch):
    now = [time.time()]
    monkeypatch.setattr(time, "time", lambda: now[0])
    return lambda seconds: now.append(now.pop() + seconds)


@pytest.mark.parametrize("lost", [[0], [1], [2], [3], [0, 1, 2, 3], [3, 0]])
def test_a_lost_file_is_missed_across_a_kill_until_it_comes(north, files, lost):
    north.take(*(file for index, file in enumerate(files) if index not in lost))
    north.kill(), north.start()
    assert files[min(lost)].name[:21] in north.status.alarms["missing"]
    for index in lost:
        assert north.alarms == {"missing"}
        north.take(files[index])
    assert not north.alarms
    north.kill(), north.start()
    assert not north.alarms
    np.testing.assert_array_equal(joined(north.archive), DATA)


def test_a_hole_in_renamed_files_outlasts_a_kill_and_can_be_dismissed(north, files):
    for name, file in (("a", files[0]), ("b", files[2])):
        file.with_suffix(".sem").rename(file.with_name(f"{name}.sem"))
        north.take(file.rename(file.with_name(f"{name}.tpk")))
    north.kill(), north.start()
    assert "before position 32" in north.status.alarms["missing"]
    north.take(files[4])
    north.forget("alarm", "missing")
    assert not north.alarms
    north.stop(), north.start()
    assert not north.alarms


def test_an_archive_from_before_the_count_misses_only_later_files(north, files):
    north.kill()
    store_all(north.archive, unpack_all(files[0].read_bytes()))
    north.start()
    north.take(files[1], files[2])
    assert not north.alarms
    north.take(files[4])
    assert north.alarms == {"missing"}


def test_an_overdue_uplink_and_stream_are_known_after_a_restart_until_retired(north, files, wait):
    north.take(*files)
    wait(35 * HOUR)
    north.stop(), north.start()
    assert not north.alarms
    assert north.status.streams["w1"].last_sample_seconds == 1e9 + 0.79
    wait(2 * HOUR)
    assert north.alarms == {"silent", "stopped"}
    north.forget("uplink", f"files-{files[0].name[:8]}")
    assert north.alarms == {"stopped"}
    north.forget("stream", "w1")
    assert not north.alarms
    north.stop(), north.start()
    assert (north.alarms, north.status.streams, north.status.uplinks) == (set(), {}, {})


def test_a_late_file_does_not_turn_the_last_sample_back(north, files):
    north.take(files[4])
    north.take(files[0])
    assert north.status.streams["w1"].last_sample_seconds == 1e9 + 0.79


def test_a_clock_that_is_set_back_does_not_put_the_alarms_off(north, files, wait):
    north.take(*files)
    wait(-1000 * HOUR)
    assert not north.alarms
    wait(37 * HOUR)
    assert north.alarms == {"silent", "stopped"}


@pytest.mark.parametrize("others", ["", "x", "xy"])
def test_a_dead_uplink_is_hidden_by_no_namesake_and_no_restart(north, wait, others):
    def one_pass(*sessions):
        wait(24 * HOUR)
        for _ in range(8):
            for session in sessions:
                wait(1 / len(sessions))
                north.probe(session)
        north.stop(), north.start()
        return north.status

    for day in range(3):
        status = one_pass(f"a{day}", f"b{day // 2}", *others)
        assert (len(status.uplinks), status.alarms) == (2 + len(others), {})
    assert not one_pass("b3", *others).alarms
    for day in (4, 5):
        status = one_pass(*others, f"b{day}")
        assert sum(one.silent_seconds > HOUR for one in status.uplinks.values()) == 1
        assert "silent" in status.alarms
    assert not one_pass("a6", "b5", *others).alarms


def test_the_last_messages_of_a_dead_session_make_no_second_uplink(north, wait):
    for session in "aababab":
        wait(0.01)
        north.probe(session)
    wait(5)
    north.probe("b")
    assert list(north.status.uplinks) == ["pole"]


def remove(paths):
    for path in list(paths):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


WIPES = {
    "folder": lambda archive: remove([archive]),
    "contents": lambda archive: remove(archive.iterdir()),
    "visible": lambda archive: remove(archive.glob("[!.]*")),
    "files": lambda archive: remove(archive_files(archive)),
}


@pytest.mark.parametrize(
    ("wipe", "state"),
    [
        (wipe, state)
        for wipe in WIPES
        for state in ("running", "killed", "stopped")
        # Finished files may be moved away.
        if (wipe, state) != ("files", "stopped")
    ],
)
def test_a_wipe_raises_an_alarm_until_dismissed_and_the_ground_goes_on(north, files, wipe, state):
    north.take(files[0])
    {"running": lambda: None, "killed": north.kill, "stopped": north.stop}[state]()
    WIPES[wipe](north.archive)
    if state != "running":
        north.start()
    assert north.alarms == {"wiped"}
    north.take(*files)
    np.testing.assert_array_equal(joined(north.archive), DATA)
    assert formats.Archive(north.archive).samples == 80
    north.kill(), north.start()
    assert north.alarms == {"wiped"}
    north.forget("alarm", "wiped")
    assert not north.alarms


def test_a_stray_file_among_the_open_ones_is_no_wipe(north):
    north.kill()
    (north.archive / ".open/.DS_Store").write_bytes(b"stray")
    north.start()
    assert not north.alarms


def test_an_uplink_that_has_delivered_shows_a_blank_archive_to_be_wiped(north):
    north.probe("a")
    assert not north.alarms
    north.probe("b", stored=500)
    assert north.alarms == {"wiped"}
    north.forget("alarm", "wiped")
    assert not north.alarms
    north.probe("b", stored=500)
    assert not north.alarms


@pytest.mark.parametrize("kept", [0, 1])
def test_moving_finished_files_and_pruning_folders_is_no_fault(north, files, kept):
    for file in files[:2]:
        north.take(file)
        north.stop(), north.start()
    remove(archive_files(north.archive)[kept:])
    for folder in sorted([*north.archive.rglob("*"), north.inbox], reverse=True):
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
    north.take()
    north.take(*files[2:])
    assert not north.alarms
    np.testing.assert_array_equal(joined(north.archive)[:, 16 * kept :], DATA[:, 32:])


def test_a_pruned_pickup_folder_is_made_again_unless_its_disk_is_gone(tmp_path):
    pole = Pole(tmp_path / "spool", segment_size=1)
    pole.drain(client_of(DATA, 16, stream=stream_of(DATA))).pack()
    pickup = pole.pickup(tmp_path / "carrier/out")
    shutil.rmtree(tmp_path / "carrier")
    assert pickup.export(flush=True)
    assert len(list((tmp_path / "carrier/out").iterdir())) == 2
    shutil.rmtree(tmp_path / "carrier")
    pickup._device += 1
    with pytest.raises(OSError, match="not mounted"):
        pickup.export(flush=True)
    assert not (tmp_path / "carrier").exists()
