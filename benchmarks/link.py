"""How fast a backlog drains over a link with an 800 ms round trip.

python benchmarks/link.py [CASE ...]

The cases named in TCP_CASES run real TCP between two network namespaces of their own. They need
root, and `apt-get install iproute2 vde-switch vde-wirefilter`. The case `slow` needs neither: it
shows the protocol at 100 kbit/s, through a relay on loopback. The default is all of them.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import ROOT, TODPACK
from support.daemons import DaemonProcess, Site, archive_files, archived, joined, until
from support.relay import Relay
from todpack.service import Producer

RATE = 50e6
# The rate is given from the link's coming up, and again without TCP's slow start.
SECONDS, SLOW_START_SECONDS = 60, 20
GROUND, UPLINK = "192.0.2.1", "192.0.2.2"

CONGESTION = "net.ipv4.tcp_congestion_control"
# The percentage of packets lost each way, and what differs from docker/90-todpack.conf.
TCP_CASES = {
    "shipped": (0, {}),
    "cubic": (0, {CONGESTION: "cubic"}),
    "small-wmem": (0, {"net.ipv4.tcp_wmem": "4096 16384 4194304"}),
    "small-rmem": (0, {"net.ipv4.tcp_rmem": "4096 131072 4194304"}),
    "loss": (0.1, {}),
    "loss-cubic": (0.1, {CONGESTION: "cubic"}),
    "loss-reno": (0.1, {CONGESTION: "reno"}),
}


def noise(detectors, samples):
    return np.random.default_rng(0).integers(0, 1 << 16, (detectors, samples), np.uint16)


def fill_spool(site, data, *flags, ground=None):
    """Start an uplink whose link is down, and wait until it has compressed all the data."""
    uplink = site.uplink("--lossless", *flags, ground=ground).ready()
    with Producer(site.ingest, "w1", 152.6) as producer:
        producer.send(data)
    until(lambda: uplink.status.backlog_bytes and not uplink.status.journal_bytes, 300)
    return uplink


class Host:
    """A network namespace, which lasts as long as the stack."""

    def __init__(self, stack, settings):
        self._stack = stack
        holder = self._start("unshare", "--net", "sh", "-c", "echo; exec cat")
        # Until it has written a line, it may still be in this machine's own namespace.
        if not holder.stdout.readline():
            sys.exit("cannot make a network namespace: run this as root")
        self.pid = holder.pid
        self.prefix = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"]
        self.run("ip link set lo up")
        self.run("sysctl -q", *(f"{name}={value}" for name, value in settings.items()))

    def run(self, command, *more):
        subprocess.run([*self.prefix, *command.split(), *more], check=True)

    def start(self, *command):
        self._start(*self.prefix, *command)

    def _start(self, *command):
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._stack.enter_context(process)
        self._stack.callback(process.terminate)
        return process


def join_hosts(north, south, folder, loss):
    """A wire that delays each way by 400 ms. Not every kernel has netem, so it is a process."""
    for tap in ("north", "south"):
        north.run(f"ip tuntap add {tap} mode tap")
        north.run(f"ip link set {tap} txqueuelen 10000 up")
    switch = folder / "switch"
    north.start("vde_switch", "--hub", "--tap", "north", "--sock", switch)
    until((switch / "ctl").exists)
    north.start("wirefilter", "-v", f"{switch}:tap://south", "-d", "400", "-l", str(loss))
    carrier = [*north.prefix, "ip", "link", "show", "south"]
    until(lambda: b"LOWER_UP" in subprocess.check_output(carrier))
    north.run(f"ip link set south netns {south.pid}")
    for host, tap, address in ((north, "north", GROUND), (south, "south", UPLINK)):
        host.run(f"ip address add {address}/30 dev {tap}")
        host.run(f"ip link set {tap} up")


def over_tcp(prepared, data, loss, changes):
    lines = (ROOT / "docker" / "90-todpack.conf").read_text().splitlines()
    settings = dict(line.split(" = ") for line in lines if not line.startswith("#")) | changes
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        congestion = settings.pop(CONGESTION)
        north, south = Host(stack, settings), Host(stack, settings)
        join_hosts(north, south, folder, loss)
        # Set on the route, so that the case does not depend on this machine's own default.
        south.run(f"ip route add {GROUND} dev south congctl {congestion}")
        archive, spool = folder / "archive", shutil.copytree(prepared, folder / "spool")
        for machine in ("ground", "pole"):
            subprocess.run([*TODPACK, "keygen", folder / machine], check=True, capture_output=True)

        def start(host, home, *arguments):
            daemon = DaemonProcess(home, [*host.prefix, *TODPACK, *arguments], cwd=folder)
            stack.callback(daemon.kill)
            return daemon.ready()

        link = f"tcp://{GROUND}:5556"
        keys = ("--key", "ground.key_secret", "--allow", folder)
        ground = start(north, archive, "ground", "--archive", archive, "--listen", link, *keys)
        flags = (
            "--key",
            "pole.key_secret",
            "--ground-key",
            "ground.key",
            f"--link-rate={RATE}bit/s",
        )
        uplink = start(south, spool, "uplink", "--spool", spool, "--ground", link, *flags)
        until(lambda: uplink.status.link == "up")
        marks, alarm = [uplink.status], None
        for seconds in (SLOW_START_SECONDS, SECONDS):
            while (status := uplink.status).updated < marks[0].updated + seconds:
                assert uplink.is_ready()
                alarm = status.alarms.get("buffers", alarm)
                time.sleep(0.25)
            marks.append(status)
        uplink.kill()
        ground.stop()
        done = 0
        for block in archived(archive):
            assert np.array_equal(block.data, data[:, done : done + block.data.shape[1]])
            done += block.data.shape[1]
    for label, first in (("from the start", marks[0]), ("after slow start", marks[1])):
        rate = 8 * (first.backlog_bytes - status.backlog_bytes) / (status.updated - first.updated)
        print(f"  {label}: {rate / 1e6:.3g} Mbit/s archived and acknowledged, {rate / RATE:.0%}")
    print(f"  load average {os.getloadavg()[0]:.1f}; alarm: {alarm}", flush=True)


@contextmanager
def through_relay(*flags, relay_rate=None):
    """Spool with the link down, bring it up, and time the caller's wait until all is archived."""
    data = noise(16, 4096 * 3)
    with (
        tempfile.TemporaryDirectory() as folder,
        Site(folder) as site,
        Relay(site.link, 0.4, relay_rate) as relay,
    ):
        relay.cut()
        site.ground().ready()
        uplink = fill_spool(site, data, *flags, ground=relay.endpoint)
        relay.mend()
        until(lambda: relay.forwarded)
        began = time.monotonic()
        yield relay, uplink
        uplink.drained(300)
        seconds = time.monotonic() - began
        assert np.array_equal(joined(site.archive), data)
        size = sum(path.stat().st_size for path in archive_files(site.archive))
        print(
            f"  {size / 1e6:.2f} MB archived and acknowledged {seconds:.1f} s after the first byte:"
            f" {8e-6 * size / seconds:.4g} Mbit/s"
        )


def slow_links():
    print("--link-rate 100kbit/s")
    with through_relay("--link-rate", "100kbit/s"):
        pass
    print("no cap, and a relay that passes 100 kbit/s and is cut every 15 s")
    with through_relay(relay_rate=100_000) as (relay, uplink):
        for tick in range(1, 1200):
            if not uplink.status.backlog_bytes:
                break
            time.sleep(0.25)
            if tick % 60 == 0:
                relay.cut()
                relay.mend()


def main():
    cases = sys.argv[1:] or [*TCP_CASES, "slow"]
    if set(cases) - {*TCP_CASES, "slow"}:
        sys.exit(f"{__doc__}\nCases: {', '.join(TCP_CASES)}, slow")
    if tcp_cases := [case for case in cases if case in TCP_CASES]:
        if os.geteuid() or not all(map(shutil.which, ("ip", "vde_switch", "wirefilter"))):
            sys.exit(__doc__)
        # 403 MB, which outlasts a run. Spans are small, as only whole ones are acknowledged.
        data = noise(128, 4096 * 384)
        with tempfile.TemporaryDirectory() as folder, Site(folder) as site:
            prepared = fill_spool(site, data).stop().folder
            for case in tcp_cases:
                print(case, flush=True)
                over_tcp(prepared, data, *TCP_CASES[case])
    if "slow" in cases:
        slow_links()


if __name__ == "__main__":
    main()
