"""Sending data to an uplink that keeps it, and asking for it again."""

import numpy as np

from support.daemons import until
from support.replay import run
from todpack.formats import Archive
from todpack.service import Producer

START, RATE = 1.8e9, 100.0
NAMES = [f"{wafer}{number}" for wafer in "ab" for number in range(4)]


def noise(samples=4000, seed=0, dtype="float32"):
    return (100 * np.random.default_rng(seed).standard_normal((len(NAMES), samples))).astype(dtype)


def send(site, data, name="w1", start=START):
    with Producer(site.ingest, name, RATE, start=start, detectors=NAMES, timeout=120) as producer:
        producer.attach("log", name)
        producer.send(data, {"az": np.arange(data.shape[1])})


def read(archive, stream="w1"):
    with Archive(archive, stream=stream) as opened:
        assert [one.data for one in opened.attachments()] == [stream.encode()]
        az = np.hstack([block.channels["az"] for block in opened.chunks()])
        np.testing.assert_array_equal(az, np.arange(opened.samples))
        return opened[:, :]


def ask(archive, *flags):
    """Returns the request's id."""
    result = run("request", archive, *flags)
    assert not result.code, result.err
    return result.out.split()[1].rstrip(",")


def outcome(ground, request=None):
    """Waits until this request has ended, or else any."""

    def ended():
        found = [one for one in ground.ready().status.requests if request in (None, one.id)]
        return next((one for one in found if one.state != "waiting"), None)

    return until(ended)
