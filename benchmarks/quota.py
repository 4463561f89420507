"""Real daemons under a quota, with the bytes counted on the wire, and an urgent stream's delay.

python benchmarks/quota.py [docs/page.png]. It takes three minutes. The picture needs Chromium.
"""

import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.browser import browser
from support.daemons import Site, counts, free_port, until
from support.relay import Relay
from support.requests import ask
from todpack.service import Producer
from todpack.validation import simulate

WINDOW, QUOTA, DETECTORS, RATE, BLOCK = 10, 2.6e6, 160, 3000, 300
# Windows, and how many wafers send in them.
LOADS = ((5, 1), (5, 2), (5, 1))
URGENT = '{"housekeeping": {"lossless": true, "priority": 1}}'


def volumes(relay, ends):
    """The shares of the quota in the windows that end at these times."""
    times, totals = np.array(relay.passed[:]).T
    last, before = (np.searchsorted(times[1:], at, "right") for at in (ends, ends - WINDOW))
    return (totals[last] - totals[before]) / QUOTA


def steps_of_load(site, picture):
    port, wafers = free_port(), [simulate(DETECTORS, 30 * BLOCK, seed=n) for n in range(2)]
    with Relay(site.link) as relay, browser() if picture else nullcontext() as page:
        flags = (f"--quota={QUOTA / WINDOW}B/s", f"--keep={site.folder}/kept", f"--metrics={port}")
        settings = {"quota_window": WINDOW, "streams": URGENT, "frame_samples": 900}
        site.ground().ready()
        uplink = site.uplink(*flags, ground=relay.endpoint, **settings).ready()
        producers = [Producer(site.ingest, f"wafer{n + 1}", RATE) for n in range(2)]
        slow, began, rows = Producer(site.ingest, "housekeeping", 10), time.monotonic(), []
        for load in np.repeat(
            [n for _, n in LOADS], [w * WINDOW * RATE // BLOCK for w, _ in LOADS]
        ):
            time.sleep(max(0, began + len(rows) * BLOCK / RATE - time.monotonic()))
            for producer, tod in list(zip(producers, wafers, strict=True))[:load]:
                producer.send(tod[:, len(rows) % 30 * BLOCK :][:, :BLOCK])
            if len(rows) % 100 == 0:
                slow.send(counts(24, 100)), slow.flush()
            rows.append((time.monotonic() - began, uplink.status.quota.noise))
            if page and len(rows) == 1300:
                ask(site.archive, "--stream=wafer2", "--detectors=:4", "--samples=:900")
        if page:
            page.open(f"http://127.0.0.1:{port}/")
            page.evaluate("document.querySelector('header p').remove()")  # It names the folder.
            page.chrome.set_window_size(1280, 1080)
            page.chrome.find_element("tag name", "body").screenshot(picture)
        times, noise = np.array(rows).T
        volume, first = volumes(relay, began + times), 0
        most = volumes(relay, np.array(relay.passed[:])[:, 0]).max()
        print(f"the most in any window: {most:.1%} of the quota")
        for windows, load in LOADS:
            late = (times > (first + 2) * WINDOW) & (times < (first := first + windows) * WINDOW)
            print(
                f"{load} wafers, from two windows on: {volume[late].min():.1%} to "
                f"{volume[late].max():.1%}, at {noise[late].min():.2%} to {noise[late].max():.2%}"
            )
        for producer in (*producers, slow):
            producer.close()


def urgent_delay(site):
    with Relay(site.link, delay=0.4, rate=5e6) as relay:
        relay.cut()
        site.ground().ready()
        uplink = site.uplink("--lossless", ground=relay.endpoint, streams=URGENT).ready()
        with Producer(site.ingest, "wafer1", RATE) as producer:
            producer.send(counts(2000, 20_000))
        until(lambda: uplink.status.backlog_bytes > 5e7)
        delays = []
        with Producer(site.ingest, "housekeeping", 10) as producer:
            for sent in range(1, 4):
                producer.send(counts(24, 100)), producer.flush()
                relay.mend()
                began = time.monotonic()
                until(lambda blocks=sent: ground_has(site, blocks))
                delays.append(time.monotonic() - began)
                time.sleep(2)
                relay.cut()
                time.sleep(2)
    shown = ", ".join(f"{delay:.1f}" for delay in delays)
    print(f"behind 50 MB, at 5 Mbit/s and 800 ms, urgent samples arrive after {shown} s")


def ground_has(site, blocks):
    status = site.daemons[0].status.streams.get("housekeeping")
    return status and status.samples >= 2400 * blocks


def main():
    with tempfile.TemporaryDirectory(prefix="todpack-") as folder, Site(folder) as site:
        steps_of_load(site, sys.argv[1] if len(sys.argv) > 1 else None)
    with tempfile.TemporaryDirectory() as folder, Site(folder) as site:
        urgent_delay(site)


if __name__ == "__main__":
    main()
