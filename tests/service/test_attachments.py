"""Attachments from a Producer, through real daemons, to the readers of the archive."""

import numpy as np

from support.daemons import counts
from todpack.formats import Archive
from todpack.service import Producer

START = 1.8e9


def read(site, stream, **options):
    with Archive(site.archive, stream=stream, **options) as archive:
        return [(one.name, one.data, one.position, one.time) for one in archive.attachments()]


def test_each_arrives_exactly_and_in_its_place(site):
    ground, uplink = site.ground(), site.uplink("--frame-samples", 256)
    large = np.random.default_rng(0).bytes(5 << 20)
    with Producer(site.ingest, "w", 10, start=START, buffer_bytes=1 << 20) as producer:
        producer.attach("log", "−80 °C")
        producer.send(counts(3, 100))
        producer.attach("map", large)
        producer.attach("todpack/ab/begin", b'{"format":"x","name":"y"}')
        producer.attach("todpack/ab/end", b"")
        producer.send(counts(3, 50), meta={"a": 1})
        producer.attach("log", np.arange(4, dtype="u1")[::2])
    uplink.drained()
    assert read(site, "w") == [
        ("log", "−80 °C".encode(), 0, START),
        ("map", large, 100, START + 10),
        ("log", b"\0\2", 150, START + 15),
    ]
    assert not ground.stop().status.alarms
