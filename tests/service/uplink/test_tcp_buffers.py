"""The alarm for TCP's buffers. benchmarks/link.py raises it on a real link."""

import sys
import time

import pytest
import zmq

from support.daemons import endpoint, until
from todpack.service._common.sockets import receive_pending
from todpack.service._common.tcp_buffers import BufferWatch, TcpCounters, read_counters

SMALL, LARGE = 4 << 20, 32 << 20


def alarm(rate, *, sending=0, receiving=0, wmem=SMALL, rmem=SMALL, cap=6.25e6, round_trip=0.8):
    """After ten seconds at `rate` bytes a second, of which so many were spent waiting."""
    watch = BufferWatch(cap)
    watch.judge(0, TcpCounters(10**9, round_trip * 1e6, 10**9, 10**9), wmem, rmem)
    assert (watch.is_due(9), watch.is_due(10)) == (False, True)
    waits = 10**9 + receiving * 1e6, 10**9 + sending * 1e6
    watch.judge(10, TcpCounters(10**9 + 10 * rate, round_trip * 1e6, *waits), wmem, rmem)
    return watch.alarm


def test_the_alarm_names_the_setting_and_its_end():
    assert "24 Mbit/s" in alarm(3e6, sending=5)
    assert "net.ipv4.tcp_wmem at the uplink from 4194304 to 30000000" in alarm(3e6, sending=5)
    assert "net.ipv4.tcp_rmem at the ground" in alarm(3e6, receiving=9, wmem=LARGE, cap=None)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"rate": 3e6}, id="the link itself is the limit"),
        pytest.param({"rate": 3e6, "sending": 5, "cap": 3.1e6}, id="the cap is reached"),
        pytest.param({"rate": 3e6, "receiving": 9, "rmem": LARGE}, id="the ground is slow"),
        pytest.param({"rate": 3e6, "receiving": 9, "rmem": 0}, id="the ground does not tell"),
        pytest.param({"rate": 1e8, "sending": 5, "cap": None, "round_trip": 1e-4}, id="a LAN"),
    ],
)
def test_other_limits_raise_no_alarm(case):
    assert alarm(**case) is None


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's TCP: run it there")
@pytest.mark.parametrize("is_tcp", [True, False])
def test_the_counters_are_those_of_the_real_connection(is_tcp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    address = endpoint() if is_tcp else "ipc://link"
    with (
        zmq.Context() as context,
        context.socket(zmq.DEALER) as ground,
        context.socket(zmq.DEALER) as uplink,
    ):
        ground.rcvbuf, ground.rcvhwm = 4096, 1
        ground.bind(address)
        uplink.connect(address)
        for _ in range(10):
            uplink.send(bytes(100_000))
        for _ in range(10):
            ground.recv()
            # The kernel counts waits in ticks of up to 10 ms, so the ground reads slowly.
            time.sleep(0.03)
        ground.send(b"ack")
        counters = read_counters(until(lambda: list(receive_pending(uplink)))[0][0])
    if is_tcp:
        assert 1_000_000 < counters.bytes_acked < 1_001_000
        assert counters.min_round_trip < 1e6
        assert 0 < counters.receive_window_limited < 60e6
    else:
        assert counters is None
