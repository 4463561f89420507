"""Requests where there is no link, and files are carried both ways."""

import shutil

import numpy as np
import pytest

from support.daemons import until
from support.requests import ask, noise, outcome, read, send
from todpack.service._protocol.requests import Request, sealed_request


@pytest.fixture
def drop(site):
    site.pickup, site.inbox = site.folder / "pickup", site.folder / "inbox"
    flags = ("--pickup", site.pickup, "--keep", site.folder / "kept", "--frame-samples", 1000)
    site.pole = site.uplink(*flags, "--bits", 8, segment_size="64kB", pickup_after=0.2)
    site.north = site.run(site.archive, "ground", "--inbox", site.inbox, "--archive", site.archive)
    site.data = noise(30_000)
    send(site, site.data)
    site.pole.drained(), site.north.ready()
    return site


def carry(site, but=()):
    """North in the wrong order, and south. Returns True, to go in a condition."""
    for marker in sorted(site.pickup.glob("*.sem"), reverse=True):
        for path in {marker.with_suffix(".tpk"), marker} if marker not in but else ():
            path.rename(site.inbox / path.name)
    for path in site.inbox.glob("*.request"):
        path.rename(site.pickup / path.name)
    return True


def is_settled(site):
    requests = site.north.status.requests
    return requests and all(one.state != "waiting" for one in requests)


def test_only_the_uplinks_own_ground_can_ask_even_after_losing_its_archive(drop):
    until(lambda: carry(drop) and not list(drop.inbox.glob("*.sem")))
    drop.north.stop()
    shutil.rmtree(drop.archive)
    request = ask(drop.north.start().ready().folder)
    [file] = drop.inbox.glob("*.request")
    assert str(file) in drop.north.status.requests[0].reason
    forged = sealed_request(Request(id="0123abcd"), "0" * 32)
    (drop.pickup / "forged.request").write_bytes(forged)
    (drop.pickup / "altered.request").write_bytes(file.read_bytes().replace(b"{", b'{"stop":1,'))
    until(lambda: carry(drop) and is_settled(drop))
    np.testing.assert_array_equal(read(drop.archive), drop.data)
    until(lambda: drop.pole.status.refusals == 2)
    assert [one.id for one in drop.pole.status.requests] == [request]


@pytest.mark.parametrize("is_late", [False, True])
def test_a_file_that_does_not_come_is_asked_for_unless_it_comes_late(drop, is_late):
    lost = sorted(drop.pickup.glob("*.sem"))[1:2]
    carry(drop, but=lost)
    until(lambda: "has asked for it again" in drop.north.status.alarms.get("missing", ""))
    if is_late:
        for path in (lost[0].with_suffix(".tpk"), lost[0]):
            path.rename(drop.inbox / path.name)
        until(lambda: not drop.north.status.requests and not list(drop.inbox.glob("*.request")))
    else:
        until(lambda: carry(drop, but=lost) and is_settled(drop))
        assert outcome(drop.north).state == "done"
    until(lambda: not drop.north.status.alarms)
    assert 0 < np.mean((read(drop.archive) - drop.data) ** 2) < 1


def test_an_answer_whose_files_have_all_come_is_not_waited_for(drop):
    until(lambda: carry(drop) and not list(drop.inbox.glob("*.sem")))
    request = ask(drop.archive, "--samples", ":500")
    carry(drop)
    until(lambda: [one.state for one in drop.pole.status.requests] == ["done"])
    until(lambda: not list(drop.pole.folder.glob("answers/outbox/*.tpk")))
    path = min(drop.pickup.glob("*.answers.tpk"))
    content = bytearray(path.read_bytes())
    content[5000] ^= 1
    path.write_bytes(content)
    until(lambda: carry(drop) and is_settled(drop))
    assert (outcome(drop.north, request).state, "is made again" in drop.north.log) == ("done", True)
    np.testing.assert_array_equal(read(drop.archive)[:, :500], drop.data[:, :500])
