"""A short soak. benchmarks/soak.py runs a long one."""

import sys

import pytest

from support.daemons import endpoint, until
from support.launcher import Launcher
from support.machine import FAULTS, Machine
from support.soak import LINK_FAULTS, Soak, judge, plan
from todpack.codec import FormatError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture(scope="module")
def launcher():
    with Launcher() as launcher:
        yield launcher


def test_every_kind_of_fault_at_every_place_leaves_the_archive_as_sent(launcher, tmp_path):
    soak = Soak(launcher, tmp_path).run(plan(26, seed=0))
    assert soak.suffered.keys() == {*FAULTS, *LINK_FAULTS}
    assert judge(soak)[1] > 0.9


def test_an_undisturbed_run_ends_exact(launcher, tmp_path):
    assert judge(Soak(launcher, tmp_path).run([]))[1] == 1


@pytest.mark.parametrize(
    ("ignored", "error", "text"),
    [("file fsync", FormatError, "truncated"), ("folder fsync", AssertionError, "the coverage of")],
)
def test_the_soak_fails_if_the_ground_does_not_sync(launcher, tmp_path, ignored, error, text):
    soak = Soak(launcher, tmp_path).run([], ignored=[ignored])
    with pytest.raises(error, match=text):
        judge(soak)


@pytest.mark.parametrize(
    "command", [("ground", "--listen", "--archive"), ("uplink", "--ground", "--spool")]
)
def test_a_folder_that_a_killed_daemon_made_outlasts_a_power_cut(launcher, tmp_path, command):
    role, way, flag = command
    root = tmp_path.resolve() / "disk"
    ingest = {"TODPACK_UPLINK_INGEST": endpoint()}
    arguments = [role, way, endpoint(), flag, root / "data" / "folder"]
    machine = Machine(launcher, root, arguments, ingest, chance=None)
    while not machine.calls:
        machine.serve()
    until((root / "data").exists)  # It now waits to sync that name.
    machine.restart()
    machine.stop()
    machine.disk.lose_power()
    assert (root / "data" / "folder").is_dir()
