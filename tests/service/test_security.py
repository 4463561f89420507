import shutil
import socket
import stat
import subprocess
import threading
from unittest import mock

import numpy as np
import pytest
import zmq

from support import TODPACK, todpack
from support.daemons import DaemonProcess, archived, counts, endpoint, joined, spooled, until
from todpack.codec import InputError
from todpack.service import Producer, ServiceError, Subscriber
from todpack.service._common import sockets
from todpack.service._common.keys import AllowList, generate_keys, read_pair, read_public


@pytest.fixture
def keys(tmp_path):
    """Each name has a pair, in a folder that serves as the allow-list of that name alone."""
    for name in ("pole", "ground", "daq", "analyst", "stranger"):
        generate_keys(tmp_path / name / name)
    return lambda name, suffix=".key_secret": tmp_path / name / f"{name}{suffix}"


def test_keygen(tmp_path):
    assert not todpack("keygen", cwd=tmp_path, umask=0).returncode
    secret = tmp_path / "todpack.key_secret"
    pair = read_pair(secret)
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert pair[1] not in (tmp_path / "todpack.key").read_bytes()
    assert "never replaced" in todpack("keygen", cwd=tmp_path).stderr
    assert read_pair(secret) == pair


def test_unusable_keys_are_named(keys, tmp_path):
    with pytest.raises(InputError, match="holds no secret key"):
        read_pair(keys("pole", ".key"))
    keys("pole").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        read_pair(keys("pole"))
    with pytest.raises(InputError, match="does not exist"):
        read_public(tmp_path / "absent.key")
    with pytest.raises(InputError, match="copy each client's public key"):
        AllowList(tmp_path)
    for text in (b"", b'public-key = "short"', b"\xff" * 99):
        (tmp_path / "bad.key").write_bytes(text)
        with pytest.raises(InputError, match="not a CURVE key file"):
            AllowList(tmp_path)


@pytest.mark.parametrize("host", ["0.0.0.0", "*", "[::]", "eth0", "192.0.2.1", "localhost.example"])
def test_no_socket_is_made_beyond_loopback_without_keys(host):
    with (
        mock.patch.object(sockets, "_new_socket") as made,
        pytest.raises(InputError, match="--insecure"),
    ):
        sockets.Listener(zmq.ROUTER, f"tcp://{host}:5555", key=None, allow=None, insecure=False)
    made.assert_not_called()


def test_each_socket_beyond_loopback_needs_keys_or_insecure(site):
    alone = ["unshare", "-rn"]
    if not shutil.which("unshare") or subprocess.run([*alone, "true"]).returncode:
        pytest.skip("needs network namespaces: run as root on Linux, with iproute2")
    wide, local = "tcp://0.0.0.0:5555", f"ipc://{site.folder}/s"
    for command in [
        ("uplink", "--ingest", wide, "--ground", local, "--spool", site.archive),
        ("ground", "--listen", local, "--publish", wide, "--archive", site.archive),
        ("ground", "--listen", wide, "--archive", site.archive),
    ]:
        result = subprocess.run([*alone, *TODPACK, *command], capture_output=True, timeout=90)
        assert (result.returncode, b"--insecure" in result.stderr) == (1, True), result.stderr
    site.daemons.append(DaemonProcess(site.archive, [*alone, *TODPACK, *command, "--insecure"]))
    assert "anyone who can reach" in site.daemons[0].ready().log


def test_only_listed_keys_get_anything_in_or_out(site, keys):
    data, folder = counts(2, 100), site.folder
    ground = site.ground(
        *("--key", keys("ground"), "--allow", folder / "pole"),
        *("--publish", site.publish, "--allow-subscribers", folder / "analyst"),
    )
    trust = ("--lossless", "--ground-key", keys("ground", ".key"))
    uplink = site.uplink(*trust, "--key", keys("pole"), "--allow", folder / "daq")
    # The analyst may read, which must not let it write.
    ingests = {"keyless": endpoint(), "unlisted": endpoint()}
    outsiders = [
        site.uplink("--lossless", spool="keyless", ingest=ingests["keyless"]),
        site.uplink(*trust, "--key", keys("analyst"), spool="unlisted", ingest=ingests["unlisted"]),
    ]
    ground.ready(), uplink.ready()

    def send(address, name, **credentials):
        with Producer(address, name, 10, timeout=60, **credentials) as producer:
            producer.send(data)

    def as_client(name, server):
        return {"key": keys(name), "server_key": keys(server, ".key")} if name else {}

    for name in (None, "stranger"):
        with pytest.raises(ServiceError, match="refused the connection"):
            send(site.ingest, "intruder", **as_client(name, "pole"))
        with pytest.raises(ServiceError, match="refused the connection"):
            Subscriber(site.publish, **as_client(name, "ground")).receive(60)
    for name, address in ingests.items():
        send(address, name)
    until(lambda: all("rejected" in outsider.status.alarms for outsider in outsiders))
    with Subscriber(site.publish, **as_client("analyst", "ground")) as subscriber:
        send(site.ingest, "w1", **as_client("daq", "pole"))
        np.testing.assert_array_equal(subscriber.receive(60).data, data)
    assert {block.stream.name for block in archived(site.archive)} == {"w1"}
    assert all(spooled(outsider.folder) for outsider in outsiders)
    until(lambda: uplink.status.refusals and ground.status.refusals)

    shutil.copy(keys("analyst", ".key"), folder / "pole")
    outsiders[1].drained()
    np.testing.assert_array_equal(joined(site.archive, "unlisted"), data)


def test_a_wrong_ground_key_raises_an_alarm_at_both_ends(site, keys):
    ground = site.ground("--key", keys("ground"), "--allow", site.folder / "pole")
    uplink = site.uplink("--key", keys("pole"), "--ground-key", keys("stranger", ".key"))
    ground.ready(), uplink.ready()
    until(lambda: "public key" in uplink.status.alarms.get("rejected", ""))
    until(lambda: "wrong public key" in ground.status.alarms.get("refused", ""))


def test_a_tunnel_whose_far_end_is_down_is_not_a_wrong_key(keys):
    with socket.create_server(("127.0.0.1", 0)) as tunnel:
        address = f"tcp://127.0.0.1:{tunnel.getsockname()[1]}"
        tunnel.settimeout(30)
        connection = sockets.Connection(
            zmq.DEALER, address, key=keys("pole"), server_key=keys("ground", ".key")
        )
        seen = []
        for _ in range(8):
            tunnel.accept()[0].close()
            seen.append(connection.events())
        connection.close()
    assert {rejection for _, rejection in seen} == {None}
    assert any(dropped for dropped, _ in seen)


def test_a_restart_takes_the_untidy_keys_that_it_ran_with(site, keys):
    allow = site.folder / "daq"
    (allow / "._daq.key").write_bytes(b"\0\5\26\7Mac OS X")
    options = ("--key", keys("pole"), "--allow", allow)
    first = site.uplink(*options).ready()
    until(lambda: first.status.state == "running")
    assert not first.status.alarms
    keys("pole").chmod(0o644)
    keys("daq", ".key").write_text("")
    until(lambda: "chmod 600" in first.status.alarms.get("keys", ""))
    first.kill()
    second = site.uplink(*options).ready()
    keys("pole").chmod(0o600)
    until(lambda: "daq.key is not a CURVE key" in second.status.alarms.get("keys", ""))


def test_silent_resolvers_hold_up_nothing_and_leak_nothing(monkeypatch):
    answer, asked = threading.Event(), []

    def resolver(host, *arguments):
        asked.append(host)
        assert answer.wait(60)
        return [(0, 0, 0, "", ("127.0.0.1", 0))]

    monkeypatch.setattr(socket, "getaddrinfo", resolver)
    address = endpoint()
    server = sockets.Listener(zmq.ROUTER, address, key=None, allow=None, insecure=False)
    named = address.replace("127.0.0.1", "ground.invalid")
    closed, connection = (
        sockets.Connection(zmq.DEALER, named, key=None, server_key=None) for _ in "12"
    )
    closed.close()
    # More than the 1,023 sockets that a context can have.
    for _ in range(600):
        connection.renew()
        assert connection.events() == (False, None)
    assert asked == ["ground.invalid"] * 2
    answer.set()
    until(lambda: connection.events() and connection.socket.poll(0, zmq.POLLOUT))
    connection.socket.send(b"here")
    assert server.socket.poll(30_000)
    connection.close(), server.close()


def test_an_open_link_beyond_loopback_is_an_alarm_unless_accepted(site):
    alone = ["unshare", "-rn"]
    if not shutil.which("unshare") or subprocess.run([*alone, "true"]).returncode:
        pytest.skip("needs network namespaces: run as root on Linux, with iproute2")
    for name, flags in {"open": (), "accepted": ("--insecure",)}.items():
        spool, ingest = site.folder / name, f"ipc://{site.folder}/{name}.socket"
        command = (
            "uplink",
            "--ingest",
            ingest,
            "--ground",
            "tcp://192.0.2.1:5556",
            "--spool",
            spool,
        )
        site.daemons.append(DaemonProcess(spool, [*alone, *TODPACK, *command, *flags]))
    opened, accepted = (daemon.ready() for daemon in site.daemons)
    until(lambda: opened.status.state == accepted.status.state == "running")
    assert (list(opened.status.alarms), accepted.status.alarms) == (["insecure"], {})
