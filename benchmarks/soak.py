"""Kills the daemons and cuts the link at random, then compares the archive with the input.

python benchmarks/soak.py [--faults 150] [--seed 0]
"""

import argparse
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.daemons import Site, archived, notes
from support.relay import Relay
from todpack.service import Producer

# Detectors, samples in a block, and type.
STREAMS = {"wide": (600, 100, "int32"), "narrow": (8, 500, "float64"), "other": (64, 37, "int16")}
FAULTS = ("kill uplink", "kill ground", "kill both", "kill at start", "cut", "silent cut")


def block_of(name, index):
    detectors, samples, dtype = STREAMS[name]
    noise = np.random.default_rng([detectors, index]).standard_normal((detectors, samples))
    return (100 * noise).astype(dtype)


def produce(address, name, stop):
    with Producer(address, name, 152.6, buffer_bytes=8 << 20, timeout=300) as producer:
        index = 0
        while not stop.wait(0.02):
            block = block_of(name, index)
            producer.send(block, {"tick": producer.position + np.arange(block.shape[1])})
            index += 1
    return producer.position


def inflict(fault, uplink, ground, relay, chance):
    if fault.endswith("cut"):
        relay.cut(silently=fault == "silent cut")
        time.sleep(chance.uniform(0, 1.5))
        relay.mend()
        return
    victims = {"kill uplink": [uplink], "kill ground": [ground], "kill both": [uplink, ground]}
    for daemon in victims.get(fault) or [chance.choice([uplink, ground])]:
        daemon.kill().start()
        if fault == "kill at start":
            time.sleep(chance.uniform(0.2, 1.5))
            daemon.kill().start()


def check(archive, name, sent):
    step, reached, runs = STREAMS[name][1], 0, set()
    for block in archived(archive, name, finished=True):
        stop = block.position + block.data.shape[1]
        first, last = reached // step, (stop - 1) // step
        source = np.hstack([block_of(name, index) for index in range(first, last + 1)])
        assert block.position == reached, f"{name}: {block.position} follows {reached}"
        assert np.array_equal(block.data, source[:, reached - first * step : stop - first * step])
        assert np.array_equal(block.channels["tick"], np.arange(reached, stop))
        reached, runs = stop, runs | {block.stream.run}
    assert (reached, len(runs)) == (sent, 1), f"{name}: {reached} of {sent} in {len(runs)} runs"
    return reached * STREAMS[name][0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance, stop, began = random.Random(arguments.seed), threading.Event(), time.monotonic()
    faults = chance.choices(FAULTS, [4, 4, 1, 1, 3, 1], k=arguments.faults)
    with (
        tempfile.TemporaryDirectory() as folder,
        Site(folder) as site,
        Relay(site.link, delay=0.02) as relay,
        ThreadPoolExecutor() as pool,
    ):
        ground = site.ground()
        flags = ("--lossless", "--frame-samples", 1024)
        uplink = site.uplink(*flags, ground=relay.endpoint, link_timeout=2, segment_size="4MB")
        jobs = {name: pool.submit(produce, site.ingest, name, stop) for name in STREAMS}
        try:
            for fault in faults:
                uplink.ready(), ground.ready()
                time.sleep(chance.uniform(0, 2))
                inflict(fault, uplink, ground, relay, chance)
        finally:
            stop.set()
        sent = {name: job.result() for name, job in jobs.items()}
        uplink.drained(600).stop()
        ground.stop()
        samples = sum(check(site.archive, name, count) for name, count in sent.items())
        assert not notes(site.archive)
        repairs = (uplink.log + ground.log).count("torn tail")
    print(f"{len(faults)} faults in {time.monotonic() - began:.0f} s: {dict(Counter(faults))}")
    print(f"{repairs} torn tails were repaired")
    print(f"all {samples:,} samples are in the archive, once, in order and exact")


if __name__ == "__main__":
    main()
