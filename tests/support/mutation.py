"""Damage that passes the checksums, and so reaches the parsers and kernels."""

from todpack import codec
from todpack.codec._container.header import HEADER_SIZE
from todpack.codec._container.records import Kind, pack, peek, split, unpack, version_of
from todpack.codec._frames import decode_frame, read_receipt


def mutate(blob, rng):
    records = [unpack(record) for record in split(blob)]
    sizes = [len(body) ** 0.5 for _, body in records]
    chosen = rng.choice(len(records), p=[size / sum(sizes) for size in sizes])
    kind, body = records[chosen][0], bytearray(records[chosen][1])
    for _ in range(rng.geometric(0.6)):
        # Most of a frame is codes; its header and tables have more ways to go wrong.
        at = rng.integers(min(len(body), rng.choice([HEADER_SIZE, 200, 700, 10**9])) or 1)
        match rng.integers(6):
            case 0:
                del body[at : at + rng.geometric(0.2)]
            case 1:
                body[at:at] = rng.bytes(rng.geometric(0.3))
            case 2:
                size = len(body[at : at + rng.geometric(0.3)])
                body[at : at + size] = bytes([rng.choice([0, 255])]) * size
            case _ if body:
                body[at] ^= 1 << rng.integers(8)
    records[chosen] = kind, body
    versions = map(version_of, split(blob))
    return b"".join(pack(*r, version=v) for r, v in zip(records, versions, strict=True))


def check_survives(blob):
    """Anything but a result or a FormatError is a fault."""
    try:
        for record in split(blob):
            if peek(record)[0] is Kind.FRAME:
                read_receipt(record)
                decode_frame(record)
        codec.decompress(blob)
    except codec.FormatError:
        return "refused"
    return "decoded"
