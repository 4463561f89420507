"""Whether one of Linux's TCP buffers holds the link back, by the kernel's own accounts."""

import socket
import struct
import sys
from pathlib import Path
from typing import NamedTuple

import zmq

# The fields of Linux's `struct tcp_info` that TcpCounters holds. They are there since Linux 4.10.
_TCP_INFO = struct.Struct("=120x Q 20x I 24x Q Q")
# A dozen round trips of a satellite link.
_PERIOD_SECONDS = 10.0
# The share of a period that the connection must have waited for a buffer.
_WAITING = 0.1
# The kernel's bookkeeping takes up to half of a buffer. With much less than the rest in flight,
# the wait is for a slow ground, or for a buffer that is still growing.
_FILLED = 0.25


class TcpCounters(NamedTuple):
    """A connection's totals. Times are in microseconds."""

    bytes_acked: int
    min_round_trip: int
    receive_window_limited: int
    send_buffer_limited: int


def read_counters(message: memoryview) -> TcpCounters | None:
    """Those of the connection that a message has just come by. None unless it is TCP on Linux."""
    frame = message.obj
    if sys.platform != "linux" or not isinstance(frame, zmq.Frame):
        return None
    try:
        descriptor = int(frame.get(zmq.SRCFD))
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as copy:
            info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        return TcpCounters(*_TCP_INFO.unpack(info))
    except (OSError, struct.error, zmq.ZMQError):
        return None


def largest_buffer(setting: str) -> int:
    """The last figure of `tcp_wmem` or `tcp_rmem`, or 0 if the system has none."""
    try:
        return int(Path("/proc/sys/net/ipv4", setting).read_text().split()[-1])
    except OSError:
        return 0


class BufferWatch:
    """Judges a sending connection once a period. `rate` is the link's cap, in bytes a second."""

    def __init__(self, rate: float | None) -> None:
        self.alarm: str | None = None
        self._rate = rate
        self._last: tuple[float, TcpCounters] | None = None

    def is_due(self, now: float) -> bool:
        return not self._last or now - self._last[0] >= _PERIOD_SECONDS

    def reset(self) -> None:
        """The connection is new, and so are its counters."""
        self.alarm = self._last = None

    def judge(self, now: float, counters: TcpCounters | None, wmem: int, rmem: int) -> None:
        """`wmem` is the largest send buffer here, and `rmem` the ground's largest for receiving."""
        last = self._last
        self.alarm, self._last = None, (now, counters) if counters else None
        if not last or not counters:
            return
        seconds, before = now - last[0], last[1]
        rate = (counters.bytes_acked - before.bytes_acked) / seconds
        if self._rate and rate > 0.85 * self._rate:
            return
        round_trip = counters.min_round_trip / 1e6
        sending = counters.send_buffer_limited - before.send_buffer_limited
        receiving = counters.receive_window_limited - before.receive_window_limited
        for setting, size, waited in (
            ("net.ipv4.tcp_rmem at the ground", rmem, receiving / 1e6),
            ("net.ipv4.tcp_wmem at the uplink", wmem, sending / 1e6),
        ):
            if waited > _WAITING * seconds and rate * round_trip > _FILLED * size > 0:
                wanted = max(4 * size, round(6 * (self._rate or 0) * round_trip))
                self.alarm = (
                    f"TCP's buffer holds the link to {8e-6 * rate:.3g} Mbit/s at a round trip of "
                    f"{round_trip:.2f} s: raise the last figure of {setting} "
                    f"from {size} to {wanted}"
                )
                return
