"""How fast a backlog drains through a relay on loopback with an 800 ms round trip.

python benchmarks/link.py
"""

import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.daemons import Site, archive_files, joined, until
from support.relay import Relay
from todpack.service import Producer


@contextmanager
def backlog(detectors, samples, *flags, relay_rate=None):
    """Spool with the link down, bring it up, and time the caller's wait until all is archived."""
    data = np.random.default_rng(0).integers(0, 1 << 16, (detectors, samples), np.uint16)
    with (
        tempfile.TemporaryDirectory() as folder,
        Site(folder) as site,
        Relay(site.link, 0.4, relay_rate) as relay,
    ):
        relay.cut()
        site.ground().ready()
        uplink = site.uplink("--lossless", *flags, ground=relay.endpoint).ready()
        with Producer(site.ingest, "w1", 152.6) as producer:
            producer.send(data)
        until(lambda: uplink.status.backlog_bytes and not uplink.status.journal_bytes, 300)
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


def main():
    print("--link-rate 50Mbit/s")
    with backlog(1024, 4096 * 48, "--link-rate", "50Mbit/s"):
        pass
    print("--link-rate 100kbit/s")
    with backlog(16, 4096 * 3, "--link-rate", "100kbit/s"):
        pass
    print("no cap, and a relay that passes 100 kbit/s and is cut every 15 s")
    with backlog(16, 4096 * 3, relay_rate=100_000) as (relay, uplink):
        for tick in range(1, 1200):
            if not uplink.status.backlog_bytes:
                break
            time.sleep(0.25)
            if tick % 60 == 0:
                relay.cut()
                relay.mend()


if __name__ == "__main__":
    main()
