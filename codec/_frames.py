"""One frame: a header and the coded samples of a range of rows."""

import numpy as np

from ._analysis.encode_body import encode_body, verbatim_body
from ._analysis.noise.running_window import History
from ._coders.lloyd_max import lloyd_max
from ._coders.verbatim import encode_verbatim
from ._container.header import HEADER_SIZE, FrameHeader, read_header
from ._container.partition import Tracks
from ._container.records import Bytes, Kind, body_of, pack
from ._dtypes import Array, native
from ._payload.body import Body
from ._payload.decode import decode_rows
from ._payload.receipt import Receipt
from ._settings import Method, Settings, method_of

# Larger frames try verbatim coding on a few tracks first, since it seldom wins.
_TRIAL_TRACKS = 4


def encode_frame(
    rows: Array,
    settings: Settings,
    history: History,
    *,
    stream_id: int,
    position: int,
    first: int,
    is_channel: bool = False,
) -> bytes:
    """`history` is the running window of these rows, and is updated."""
    count, samples = rows.shape
    gamma = float(np.float32(lloyd_max(settings.bits).gamma)) if settings.bits else 1.0
    header = FrameHeader(
        stream_id=stream_id,
        position=position,
        samples=samples,
        first=first,
        count=count,
        is_channel=is_channel,
        source=native(rows.dtype),
        method=method_of(settings),
        bits=settings.bits or 0,
        gamma=gamma,
        max_noise=settings.max_noise or 0.0,
    )
    tracks = Tracks(count, samples).cut(rows.astype(header.source, copy=False))
    # Idle lanes and extreme values overflow harmlessly; what matters is checked explicitly.
    with np.errstate(all="ignore"):
        body = encode_body(tracks, header, settings, history)
    parts = body.parts(header)
    if body.coded and _verbatim_may_win(tracks, header, _size(parts)):
        parts = min(verbatim_body(tracks).parts(header), parts, key=_size)
    return pack(Kind.FRAME, header.pack(), *parts, version=header.version)


def decode_frame(record: Bytes, out: Array | None = None) -> Array:
    header, body = _read(record)
    out = np.empty((header.count, header.samples), header.dtype) if out is None else out
    with np.errstate(all="ignore"):
        decode_rows(header, body, out)
    return out


def read_receipt(record: Bytes) -> Receipt:
    header, body = _read(record)
    with np.errstate(all="ignore"):
        return Receipt.of(header, body.coded)


def _read(record: Bytes) -> tuple[FrameHeader, Body]:
    data = body_of(record, Kind.FRAME)
    header = read_header(record)
    return header, Body.read(header, data[HEADER_SIZE:])


def _size(parts: list[Bytes]) -> int:
    return sum(map(len, parts))


def _verbatim_may_win(tracks: Array, header: FrameHeader, size: int) -> bool:
    if header.method is not Method.LOSSLESS:
        return size > tracks.nbytes
    # Integers that are not noise, such as flags and counters, suit zstandard better.
    trial = tracks[:: -(-len(tracks) // _TRIAL_TRACKS)]
    if len(trial) == len(tracks):
        return True
    return len(encode_verbatim(trial)) / len(trial) < size / len(tracks)
