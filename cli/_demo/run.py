"""What `todpack demo` sends, and what it says of the result."""

import time
from functools import partial

import numpy as np
from rich.filesize import decimal

from ...codec import Settings
from ...codec.internal import Array
from ...formats import Archive
from ...service import Producer, ServiceError, Subscriber
from ...service.internal import make_request, read_status
from ...validation import gain, noise_increase, simulate
from ...validation.internal import median_and_p95
from .._console import shape
from .daemons import LocalDaemons, local_daemons

# A tenth of SPT-3G, for nearly two minutes. The subscriber's queue can hold all of it.
_DETECTORS, _SAMPLES, _RATE = 1400, 16_384, 152.6
_BLOCK = 305  # two seconds
_MEASURED = 4096  # samples in which the noise is measured, since finding the floor is slow
_PATIENCE_SECONDS = 120
_SWEEP = 4000  # The simulated planet crosses the array once in this many samples.

_print = partial(print, flush=True)


def run_demo(settings: Settings) -> None:
    with local_daemons() as daemons:
        _print(f"Simulating {shape(_DETECTORS, _SAMPLES)} with atmosphere, glitches and a planet")
        sky = partial(simulate, _DETECTORS, _SAMPLES, rate=_RATE, glitches=True)
        tod = sky(planet=True)
        planet = tod - sky()
        daemons.start_ground()
        _print(
            f"Ground station running: process {daemons.processes['ground'].pid} at {daemons.link}"
        )
        daemons.start_uplink(settings.label)
        _print(f"Uplink running: process {daemons.processes['uplink'].pid} at {daemons.ingest}")
        _print(f"Streaming: producer → uplink ({settings.label}) → ground → subscriber\n")
        decoded, seconds = _stream(daemons, tod)
        size = _archived_bytes(daemons)
        crossing = _request_crossing(daemons, tod, planet)
        extra = _archived_bytes(daemons) - size
        daemons.stop()
    median, p95 = median_and_p95(noise_increase(tod[:, :_MEASURED], decoded[:, :_MEASURED]))
    results = {
        "sent": f"{decimal(tod.nbytes)} of float32, {_SAMPLES / _RATE:.0f} s at {_RATE} Hz",
        "archived": f"{decimal(size)}, {8 * size / tod.size:.2f} bits a sample",
        "ratio": f"{tod.nbytes / size:.1f}",
        "noise increase": f"{median:.2%} median, {p95:.2%} at the 95th percentile, "
        f"in the first {_MEASURED / _RATE:.0f} s",
        "planet's flux": f"{gain(tod, decoded, planet):.2%} kept",
        "throughput": f"{tod.size / seconds / 1e6:.1f} million samples a second, end to end: "
        f"{_SAMPLES / _RATE / seconds:.0f} times real time",
        "requested": f"the planet's crossing, {crossing}: back exact, for {decimal(extra)} more",
    }
    _print("\n" + "\n".join(f"{name:<16}{value}" for name, value in results.items()))


def _stream(daemons: LocalDaemons, tod: Array) -> tuple[Array, float]:
    """What the subscriber received, and the seconds from the first sample out to the last in."""
    blocks, received = [], 0
    with Subscriber(daemons.publish) as subscriber:
        began = time.monotonic()
        with Producer(daemons.ingest, "demo", _RATE, timeout=_PATIENCE_SECONDS) as producer:
            for first in range(0, _SAMPLES, _BLOCK):
                producer.send(tod[:, first : first + _BLOCK])
        while received < _SAMPLES:
            daemons.check()
            if time.monotonic() - began > _PATIENCE_SECONDS:
                raise ServiceError(f"only {received:,} of {_SAMPLES:,} samples reached the ground")
            if block := subscriber.receive(timeout=0.5):
                blocks.append(block.data)
                received += block.data.shape[1]
                _print(f"  {received / _RATE:3.0f} s of data decoded at the ground")
        seconds = time.monotonic() - began
    return np.hstack(blocks), seconds


def _archived_bytes(daemons: LocalDaemons) -> int:
    return sum(path.stat().st_size for path in daemons.archive.rglob("*.tpk"))


def _request_crossing(daemons: LocalDaemons, tod: Array, planet: Array) -> str:
    """Ask for the planet's first crossing exactly, and check what comes. Returns its shape."""
    is_seen = planet[:, :_SWEEP] > 1
    first, last = np.flatnonzero(is_seen.any(axis=0))[[0, -1]].tolist()
    samples = slice(first, last + 1)
    _print(f"\nRequesting the planet's crossing, samples {first}:{last + 1}, from the kept copy")
    request, _ = make_request(daemons.archive, stream="demo", samples=samples)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while request.state == "waiting" and time.monotonic() < deadline:
        daemons.check()
        time.sleep(0.05)
        request = next(iter(read_status(daemons.archive).requests), request)
    with Archive(daemons.archive) as archive:
        if not np.array_equal(archive[:, samples], tod[:, samples]):
            raise ServiceError(
                f"the crossing is not exact: its request is {request.state} ({request.reason})"
            )
    return shape(len(tod), last + 1 - first)
