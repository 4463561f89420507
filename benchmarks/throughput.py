"""SPT-3G's array through producer, uplink and ground on this machine, and the cost of a backlog.

python benchmarks/throughput.py [--spans 10] [--keep] [UPLINK OPTION...]. Needs Linux, and 3 GB in
TMPDIR. With --keep, the uplink keeps a copy of up to 2 GB, and the backlog is not measured.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.daemons import Site, until
from support.requests import ask, outcome
from todpack.service import Producer, Subscriber
from todpack.validation._simulate import simulate

DETECTORS, RATE, SPAN, BLOCK = 14_000, 152.6, 4096, 256


def peak_memory(daemon):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return f"{int(re.search(r'VmHWM:[^0-9]*([0-9]+)', status)[1]) * 1024 / 1e6:.0f} MB"


def send(site, data, spans):
    names = [f"w{row // 1400}/{row % 1400}.{'xy'[row % 2]}" for row in range(DETECTORS)]
    with Producer(site.ingest, "array", RATE, detectors=names) as producer:
        for offset in range(0, spans * SPAN, BLOCK):
            producer.send(data[:, offset % SPAN :][:, :BLOCK])
    return DETECTORS * spans * SPAN


def throughput(site, data, spans, flags):
    ground, uplink = site.ground("--publish", site.publish).ready(), site.uplink(*flags).ready()
    until(lambda: "kernels are compiled" in uplink.log, 600)
    began = time.monotonic()
    samples = send(site, data, spans)
    uplink.drained(600)
    speed = samples / (time.monotonic() - began)
    until(lambda: ground.status.streams["array"].samples == samples)
    stream = ground.status.streams["array"]
    print(
        f"{stream.codec}, {stream.bits_per_sample:.2f} bits a sample: {speed / 1e6:.1f} million "
        f"samples a second, {speed / DETECTORS / RATE:.1f} × real time"
    )
    print(f"  peak memory: uplink {peak_memory(uplink)}, ground {peak_memory(ground)}")
    if "--keep" in flags:
        request = ask(site.archive, f"--samples=-{SPAN}:")
        send(site, data, 2)
        assert outcome(ground, request).state == "done"
        print(
            f"  after an exact request: uplink {peak_memory(uplink)}, ground {peak_memory(ground)}"
        )
        return
    with Subscriber(site.publish):
        send(site, data, spans)
        uplink.drained(600)
        print(f"  with a subscriber that never reads: ground {peak_memory(ground)}")


def backlog(site, data, spans, flags):
    uplink = site.uplink(*flags).ready()
    for more in (spans, 9 * spans):
        send(site, data, more)
        until(lambda: not any((uplink.folder / "journal").iterdir()), 600)
        memory, began = peak_memory(uplink), time.monotonic()
        uplink.kill().start().ready()
        print(
            f"backlog of {uplink.status.backlog_bytes / 1e6:.0f} MB: peak memory {memory}, "
            f"ready {time.monotonic() - began:.1f} s after SIGKILL"
        )
    ground = site.ground()
    uplink.drained(600)
    print(f"  draining it: uplink {peak_memory(uplink)}, ground {peak_memory(ground)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spans", type=int, default=10)
    parser.add_argument("--keep", action="store_true")
    arguments, flags = parser.parse_known_args()
    data = simulate(DETECTORS, SPAN, rate=RATE, glitches=True)
    print(f"{os.cpu_count()} cores, load average {os.getloadavg()[0]:.1f} before the start")
    for measure, spans in ((throughput, arguments.spans), (backlog, arguments.spans // 2)):
        with tempfile.TemporaryDirectory() as folder, Site(folder, is_forked=False) as site:
            kept = ["--keep", site.folder / "kept", "--keep-limit=2GB"] * arguments.keep
            measure(site, data, spans, [*flags, *kept])
        if arguments.keep:
            break


if __name__ == "__main__":
    main()
