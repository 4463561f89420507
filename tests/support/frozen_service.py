"""Freezes a spool, an archive and the messages that made them. Never run it over an old version.

cd tests && python -m support.frozen_service service/frozen/VERSION
"""

import json
import shutil
import sys
import tempfile
from base64 import b64encode
from pathlib import Path

import numpy as np

from support.daemons import archived
from support.pipeline import Pole, store_all, stream_of, unpack_all
from todpack.codec import Settings
from todpack.service._daemon.counters import Counters
from todpack.service._ground.archive_writer import ArchiveWriter
from todpack.service._protocol.ingest_client import IngestClient
from todpack.service._protocol.ingest_messages import IngestReply
from todpack.service._protocol.link_messages import LinkChunk, pack_message
from todpack.service._protocol.link_sender import LinkSender
from todpack.service._uplink.compressor import Compressor

CODECS = {"default": {}, "budget": {"max_noise": 0.01}, "exact": {"lossless": True}}
SPAN, STEP, BLOCKS = 256, 100, 9


def summary(archive):
    """Everything that a reader gets from an archive, as named arrays."""
    arrays = {}
    for name in CODECS:
        blocks = list(archived(archive, name))
        arrays[f"{name}_data"] = np.hstack([block.data for block in blocks])
        arrays[f"{name}_az"] = np.hstack([block.channels["az"] for block in blocks])
        arrays[f"{name}_time"] = np.hstack([block.times for block in blocks])
        arrays[f"{name}_names"] = np.array(blocks[0].names)
    return arrays


def resume(frozen, folder):
    """Deliver a copy of the spool to a copy of the archive. The journal's samples go exactly."""
    shutil.copytree(frozen, folder)
    content = Pole(folder / "spool").pack().content()
    return store_all(folder / "archive", unpack_all(content))


def freeze(folder):
    """The archive has each stream's first span, in an open file. The outbox has that span and the
    next, and the journal has the rest, with a gap in it."""
    folder.mkdir(parents=True)
    pole, requests = Pole(folder / "spool", segment_size=4000), {}
    settings = {name: Settings(frame_samples=SPAN, **choice) for name, choice in CODECS.items()}
    pole.compressor = Compressor(pole.spool, settings.get, Counters(), 1e12, 1e12)
    for seed, name in enumerate(CODECS):
        data = (100 * np.random.default_rng(seed).standard_normal((3, STEP * BLOCKS))).astype("<f4")
        stream = stream_of(data, name, names=("a", "b", "c"), channels={"az": "<i2"})
        client = IngestClient(f"session-{name}", stream)
        for index, block in enumerate(np.hsplit(data, BLOCKS)):
            az = (STEP * index + np.arange(STEP)).astype("<i2")
            client.add(STEP * index + 50 * (index > 6), STEP, [block.tobytes(), az.tobytes()])
        requests[name] = []
        while message := client.next_message(0):
            requests[name].append(message)
            client.receive(IngestReply(type="ack", next=0, probe=1), 0)
        pole.take(*requests[name][:8])
    content = pole.pack(flush=False).content()
    for messages in requests.values():
        pole.take(*messages[8:])
    archive = ArchiveWriter(folder / "archive")
    for span in unpack_all(content):
        if not span.position:
            archive.store(span)
    probe = LinkSender("session-1", 0, 1).next_probe(0, len(content))
    chunk = LinkChunk(type="chunk", session="session-1", offset=0)
    messages = {
        "ingest": requests["exact"],
        "link": [[pack_message(probe)], [pack_message(chunk, content)]],
    }
    encoded = {
        k: [[b64encode(part).decode() for part in m] for m in v] for k, v in messages.items()
    }
    (folder / "messages.json").write_text(json.dumps(encoded))
    with tempfile.TemporaryDirectory() as scratch:
        expected = summary(resume(folder, Path(scratch, "copy")).folder)
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
