"""One frame: a header and the coded samples of a range of rows."""

import struct
from dataclasses import replace
from typing import Any

import numpy as np

from ._analysis.encode_body import encode_body, verbatim_body
from ._analysis.grids.find_grids import find_grids
from ._analysis.noise.running_window import History
from ._coders.lloyd_max import lloyd_max
from ._coders.verbatim import encode_verbatim
from ._container.header import HEADER_SIZE, FrameHeader, read_header
from ._container.partition import Tracks
from ._container.records import VERSION, Bytes, Kind, body_of, damaged, pack
from ._dtypes import Array, native
from ._payload.body import Body
from ._payload.decode import decode_rows, decode_tracks
from ._payload.grids import Grids
from ._payload.receipt import Receipt
from ._settings import Method, Settings, method_of

# Larger frames try verbatim coding on a few tracks first, since it seldom wins.
_TRIAL_TRACKS = 4
# From version 2 on, a lossless frame's grids and their size come before its body.
_GRIDS_SIZE = struct.Struct("<I")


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
        encode = _lossless_parts if header.method is Method.LOSSLESS else _body_parts
        parts = encode(tracks, header, settings, history)
    return pack(Kind.FRAME, header.pack(), *parts, version=header.version)


def verbatim_frame(rows: Array, *, stream_id: int, position: int, first: int) -> bytes:
    """A lossless frame with no model of the noise: for attachments, and when time is short."""
    data = rows.astype(native(rows.dtype), copy=False)
    header = FrameHeader(
        stream_id=stream_id,
        position=position,
        samples=data.shape[1],
        first=first,
        count=len(data),
        is_channel=False,
        source=data.dtype,
        method=Method.LOSSLESS,
    )
    parts = verbatim_body(Tracks(*data.shape).cut(data)).parts(header)
    return pack(Kind.FRAME, header.pack(), _GRIDS_SIZE.pack(0), *parts, version=header.version)


def decode_frame(record: Bytes, out: Array | None = None) -> Array:
    header, grids, body = _read_with_grids(record)
    out = np.empty((header.count, header.samples), header.dtype) if out is None else out
    with np.errstate(all="ignore"):
        if grids:
            _decode_on_grids(header, grids, body, out)
        else:
            decode_rows(header, body, out)
    return out


def read_receipt(record: Bytes) -> Receipt:
    header, body = _read(record)
    with np.errstate(all="ignore"):
        return Receipt.of(header, body.coded)


def relabel(record: Bytes, **fields: Any) -> bytes:
    """The same samples under a header with these fields changed."""
    old = read_header(record)
    header = replace(old, **fields)
    if (header.first, header.position) != (old.first, old.position) and needs_its_row(record):
        return _with_own_seed(record, old, header)
    body = body_of(record, Kind.FRAME)[HEADER_SIZE:]
    return pack(Kind.FRAME, header.pack(), body, version=header.version)


def needs_its_row(record: Bytes) -> bool:
    """Whether the frame's dither is seeded by its place in its stream, as in version 1."""
    header = read_header(record)
    if header.version > 1 or header.method is Method.LOSSLESS:
        return False
    coded = _read(record)[1].coded
    return bool(coded and coded.signal.model.dithered.any())


def reseed(record: Bytes, first: int) -> bytes:
    """A version 1 frame whose rows were renumbered, with the dither of its true `first` row."""
    header = read_header(record)
    return _with_own_seed(record, replace(header, first=first), header)


def _with_own_seed(record: Bytes, coded_as: FrameHeader, header: FrameHeader) -> bytes:
    """A lossy version 1 frame in the newest version, which stores the seed."""
    body = Body.read(coded_as, body_of(record, Kind.FRAME)[HEADER_SIZE:])
    header = replace(header, version=VERSION)
    return pack(Kind.FRAME, header.pack(), *body.parts(header), version=VERSION)


def _body_parts(
    tracks: Array, header: FrameHeader, settings: Settings, history: History
) -> list[Bytes]:
    body = encode_body(tracks, header, settings, history)
    parts = body.parts(header)
    if body.coded and _verbatim_may_win(tracks, header, _size(parts)):
        parts = min(verbatim_body(tracks).parts(header), parts, key=_size)
    return parts


def _lossless_parts(
    tracks: Array, header: FrameHeader, settings: Settings, history: History
) -> list[Bytes]:
    if not (found := find_grids(tracks)):
        return [_GRIDS_SIZE.pack(0), *_body_parts(tracks, header, settings, history)]
    grids, counts = found
    parts = grids.parts()
    body = _body_parts(counts, grids.body_header(header), settings, history)
    parts = [_GRIDS_SIZE.pack(_size(parts)), *parts, *body]
    if _size(parts) > tracks.nbytes or _verbatim_may_win(tracks, header, _size(parts)):
        parts = min([_GRIDS_SIZE.pack(0), *verbatim_body(tracks).parts(header)], parts, key=_size)
    return parts


def _decode_on_grids(header: FrameHeader, grids: Grids, body: Body, out: Array) -> None:
    tracks, inner = Tracks(header.count, header.samples), grids.body_header(header)
    counts = np.empty((tracks.number, tracks.length), inner.dtype)
    decode_tracks(inner, body, counts)
    grids.restore(counts, pieces := np.empty(counts.shape, header.dtype))
    tracks.join(pieces, out)


def _read(record: Bytes) -> tuple[FrameHeader, Body]:
    header, _, body = _read_with_grids(record)
    return header, body


def _read_with_grids(record: Bytes) -> tuple[FrameHeader, Grids | None, Body]:
    data, header, grids = body_of(record, Kind.FRAME)[HEADER_SIZE:], read_header(record), None
    if header.version > 1 and header.method is Method.LOSSLESS:
        start = _GRIDS_SIZE.size
        if len(data) < start or (stop := start + _GRIDS_SIZE.unpack_from(data)[0]) > len(data):
            raise damaged("a frame is shorter than its grids")
        grids = Grids.read(header, data[start:stop]) if stop > start else None
        data = data[stop:]
    return header, grids, Body.read(grids.body_header(header) if grids else header, data)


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
