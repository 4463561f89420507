"""What the tests of formats/ share."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from support import ROOT
from todpack import codec, formats
from todpack.cli import main
from todpack.codec._container.records import split
from todpack.formats._common.g3_library import g3_core

SAMPLES = ROOT / "tests" / "formats" / "samples"
START = 1_780_000_000.0


def noise(detectors, samples, dtype="float32", seed=0):
    return np.random.default_rng(seed).normal(500, 20, (detectors, samples)).astype(dtype)


def run(*arguments):
    """The command, in this process: starting Python for each call would take most of the time."""
    out, err = io.StringIO(), io.StringIO()
    argv = ["todpack", *map(str, arguments)]
    with patch.object(sys, "argv", argv), redirect_stdout(out), redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    if isinstance(status, str):
        status, _ = 1, err.write(status)
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue())


def ok(*arguments):
    result = run(*arguments)
    assert result.status == 0, result.err
    return result


def refused(*arguments):
    result = run(*arguments)
    assert result.status == 1, result
    return result.err


def load(path, chunk=None, **options):
    """A whole recording of one set of detectors."""
    with formats.open(path, **options) as recording:
        blocks = list(recording.chunks(chunk))
    stream = recording.stream
    assert all(block.data.dtype == stream.dtype for block in blocks)
    return SimpleNamespace(
        stream=stream,
        data=np.concatenate([block.data for block in blocks], axis=1),
        channels={n: np.concatenate([b.channels[n] for b in blocks]) for n in stream.channels},
        notices="\n".join(recording.notices),
    )


def g3_scans(path):
    """A G3 file's Scan frames, as the G3 library itself reads them."""
    core = g3_core()
    return [frame for frame in core.G3File(str(path)) if frame.type == core.G3FrameType.Scan]


def stream_of(data, name="w1", run="r1", **fields):
    names = tuple(f"d{row}" for row in range(len(data)))
    fields = {"names": names, "rate": 100.0, "start": START, **fields}
    return codec.Stream(len(data), data.dtype.name, name, run=run, **fields)


def encoded(stream, *blocks, span=100, **settings):
    """A container of (position, data) or (position, data, channels), as a list of its records."""
    encoder = codec.Encoder(stream, frame_samples=span, **(settings or {"lossless": True}))
    parts = [encoder.encode(*rest, position=position) for position, *rest in blocks]
    return [bytes(record) for record in split(b"".join([*parts, encoder.finish()]))]


def store(path, records):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(records))
    return path


def flipped(record, offset):
    changed = bytearray(record)
    changed[offset] ^= 0x10
    return bytes(changed)


def restored(path, *options, name=None):
    """Compress a recording, and get the original back from the .tpk file beside it."""
    packed, back = path.with_name("packed.tpk"), path.with_name(name or f"back_{path.name}")
    ok("compress", path, packed, "--force", *options)
    ok("decompress", packed, back, "--original", "--force")
    return back


def info(path, *options):
    [stream] = json.loads(ok("info", path, "--json", *options).out)["streams"]
    return stream


def added_noise(decoded, original, floor=20):
    """Each detector's noise increase, if its noise was white at this level. Time comes last."""
    error = np.asarray(decoded, np.float64) - original
    return np.hypot(1, np.sqrt(np.mean(error**2, axis=-1)) / floor) - 1
