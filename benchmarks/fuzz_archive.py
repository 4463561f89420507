"""Fuzz the reader of .tpk files and archives, through `info`, `decompress` and slicing.

    python benchmarks/fuzz_archive.py [--seconds 600] [--seed 0] [--cases N]

Each case mutates the records of a small archive and repairs their checksums, so that the fields
behind them are reached. A finding is any error but todpack's own, a warning, a case that takes
over ten seconds or one that allocates over 256 MB. `--seed S --cases 1` repeats case S.
"""

import os

os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

import argparse
import faulthandler
import io
import json
import math
import random
import shutil
import struct
import tempfile
import time
import traceback
import tracemalloc
import warnings
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from hashlib import sha256
from itertools import count, islice
from pathlib import Path

import numpy as np

from todpack import codec, formats
from todpack.cli.decompress import decompress
from todpack.cli.info import info
from todpack.codec._container.header import HEADER_SIZE
from todpack.codec._container.records import (
    VERSION,
    Kind,
    pack,
    pack_note,
    split,
    unpack,
    zstd_compress,
    zstd_decompress,
)
from todpack.formats.internal import RunFile

START, POSITIONS = 1.78e9, (0, 200, 450)
MOST_SECONDS, MOST_BYTES = 10, 256 << 20
NUMBERS = [0, 1, 2, 255, 256, 257, 65535, 1 << 21, 1 << 22, (1 << 31) - 1, 1 << 61, (1 << 64) - 1]
TEXTS = ["", ".", "time", "data", "a/b", "\0", "\ud800", "\x1b[2J", "{0}", "x" * 70000]
VALUES = [None, True, -1, 1e-320, 1e300, math.nan, [], {}, "int64", ">f2", "?", *NUMBERS, *TEXTS]
KEYS = ["detectors", "dtype", "name", "rate", "start", "units", "run", "flat", "meta", "other"]
# The offset and size of each field in a frame's header.
FIELDS = [(0, 8), (8, 8), (16, 4), (20, 4), (24, 2), *((at, 1) for at in range(26, HEADER_SIZE))]

Record = tuple[Kind, bytes]


def seed_archives() -> list[list[list[Record]]]:
    """Archives of three files, in each codec, with gaps, notes and side channels."""
    rng, archives = np.random.default_rng(0), []
    for detectors, dtype, channels, settings in (
        (3, "float32", {}, {"bits": 3}),
        (260, "int16", {}, {"lossless": True}),
        (2, "int64", {"time": "float64", "az": "float32"}, {"lossless": True}),
        (2, "int32", {"time": "float64", "g3_ticks": "int64", "g3_scan": "int32"}, {"bits": 2}),
        (1, "float64", {"flags": "uint8"}, {"max_noise": 0.01}),
        (17, "float32", {}, {"bits": 1, "plain": True}),
    ):
        names = tuple(f"d{row}" for row in range(detectors)) if detectors < 9 else None
        stream = codec.Stream(
            detectors,
            dtype,
            name="w",
            names=names,
            rate=100,
            start=START,
            units="K",
            channels=channels,
            run="r",
        )
        files = []
        for position in POSITIONS:
            where = position + np.arange(200)
            sides = {name: where.astype(kind) for name, kind in channels.items()}
            sides |= {"time": START + where / 100} if "time" in sides else {}
            data = rng.normal(0, 30, (detectors, len(where))).astype(dtype)
            encoder = codec.Encoder(stream, frame_samples=100, **settings)
            content = encoder.encode(data, sides, position=position) + encoder.flush()
            content += pack_note({"kind": "gap", "text": "a note"}) + encoder.finish()
            files.append([(kind, bytes(body)) for kind, body in map(unpack, split(content))])
        archives.append(files)
    return archives


def redescribe(rng: random.Random, records: list[Record]) -> None:
    """Change the description, and give the frames its new id."""
    fields = json.loads(zstd_decompress(records[0][1], 1 << 20))
    key = rng.choice([*KEYS, "names", "channels"])
    if key == "names" and key in fields:
        fields[key] = [rng.choice(TEXTS) for _ in fields[key]]
    elif key == "channels" and key in fields:
        fields[key] = {rng.choice([name, *TEXTS]): kind for name, kind in fields[key].items()}
    elif key == "meta":
        fields[key] = {"channel_units": rng.choice([*VALUES, {"az": rng.choice(VALUES)}])}
    elif rng.random() < 0.2:
        fields.pop(key, None)
    else:
        fields[key] = rng.choice(VALUES)
    text = json.dumps(fields).encode()
    records[0] = Kind.DESCRIPTION, zstd_compress(text)
    for index, (kind, body) in enumerate(records):
        if kind is Kind.FRAME:
            records[index] = kind, sha256(text).digest()[:8] + body[8:]


def mutate(rng: random.Random, records: list[Record], others: list[Record]) -> None:
    index = rng.randrange(len(records))
    kind, body = records[index][0], bytearray(records[index][1])
    choice = rng.randrange(8)
    if choice == 0 and len(records) > 1:
        del records[index]
    elif choice == 1:
        records.insert(index, rng.choice(records + others))
    elif choice == 2:
        note = {key: rng.choice(VALUES) for key in rng.sample(["kind", "text", "other"], 2)}
        records.insert(index, (Kind.NOTE, json.dumps(note).encode()))
    elif choice == 3:
        records[index] = rng.choice(list(Kind)), bytes(body[: rng.randrange(len(body) + 1)])
    elif choice == 4 and body:
        for _ in range(rng.choice([1, 1, 8])):
            body[rng.randrange(min(len(body), rng.choice([80, len(body)])))] = rng.randrange(256)
        records[index] = kind, bytes(body)
    else:
        offset, size = rng.choice(FIELDS)
        old = int.from_bytes(body[offset : offset + size], "little")
        new = struct.pack("<Q", rng.choice([*NUMBERS, old + 1, old - 1]) % (1 << 64))[:size]
        # The frames of a span must agree to be believed, so often all of them change together.
        together = choice > 5 and kind is Kind.FRAME
        for at, (other_kind, other) in enumerate(records):
            if at == index or (together and other_kind is kind and other[8:16] == body[8:16]):
                records[at] = other_kind, other[:offset] + new + other[offset + size :]


def write_case(rng: random.Random, seeds: list[list[list[Record]]], folder: Path) -> Path:
    files = [list(records) for records in rng.choice(seeds)]
    if rng.random() < 0.1:
        files[-1] = list(rng.choice(seeds)[-1])
    if rng.random() < 0.5:
        state = rng.getstate()
        for records in rng.choice([files, files[:1], files[-1:]]):
            rng.setstate(state)
            redescribe(rng, records)
    for _ in range(rng.choice([0, 1, 1, 2, 5])):
        mutate(rng, rng.choice(files), rng.choice(rng.choice(seeds)))
    paths = [folder / "w" / f"{index}.tpk" for index in range(len(files))]
    if rng.random() < 0.5:
        # As the ground names them, with other versions of some.
        names = [RunFile("r", position) for position in POSITIONS]
        for _ in range(rng.choice([1, 1, 3])):
            index, kind = rng.randrange(3), rng.choice(["upgrade", "patch"])
            files.append(list(rng.choice([files, files, rng.choice(seeds)])[index]))
            names.append(RunFile("r", POSITIONS[index], kind, f"{len(files):08}"))
            if rng.random() < 0.5:
                mutate(rng, files[-1], files[0])
        paths = [folder / "w" / "r" / str(name) for name in names]
    paths[0].parent.mkdir(parents=True)
    for path, records in zip(paths, files, strict=True):
        content = b"".join(pack(*record, version=VERSION) for record in records)
        if rng.random() < 0.05:
            cut = rng.randrange(len(content))
            content = content[:cut] + content[cut + rng.choice([1, 50, len(content)]) :]
        path.write_bytes(content)
    return rng.choice([folder, folder, paths[0]])


def actions(rng: random.Random, path: Path, output: Path) -> list:
    selection = rng.choice(
        [{}, {}, {"detectors": ["0"]}, {"samples": "50:150"}, {"start": str(START + 2.5)}]
    )
    output = output.with_suffix(rng.choice([".npz", ".npz", ".h5", ".g3", ".npy"]))
    return [
        lambda: info(path, as_json=rng.random() < 0.5),
        lambda: decompress(path, output, force=True, **selection),
        lambda: decompress(path, output, force=True, salvage=True, **selection),
        lambda: formats.Archive(path)[-1, 20:120],
    ]


def outcome(action) -> str:
    """Either "read", "refused" or a finding."""
    tracemalloc.reset_peak()
    began, result = time.process_time(), "read"
    try:
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()):
            action()
        if out.getvalue().startswith("{"):
            json.loads(out.getvalue(), parse_constant=lambda name: int(name))
    except Exception as error:
        # Readers turn stray errors into their own. Here that would hide a fault.
        stray = error if not isinstance(error, codec.TodpackError) else error.__cause__
        if stray and not isinstance(stray, codec.TodpackError):
            place = traceback.extract_tb(stray.__traceback__)[-1]
            return f"{type(stray).__name__} at {Path(place.filename).name}:{place.lineno}"
        result = "refused"
    if tracemalloc.get_traced_memory()[1] > MOST_BYTES:
        return "a large allocation"
    return "slow" if time.process_time() - began > MOST_SECONDS else result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int)
    options = parser.parse_args()
    codec.warm_up()
    seeds, results, cases = seed_archives(), Counter(), 0
    warnings.simplefilter("error")
    faulthandler.enable()
    tracemalloc.start()
    deadline = time.monotonic() + options.seconds
    with tempfile.TemporaryDirectory() as scratch:
        for case in islice(count(options.seed), options.cases):
            faulthandler.dump_traceback_later(30 * MOST_SECONDS, exit=True)
            rng, folder = random.Random(case), Path(scratch, "archive")
            for action in actions(rng, write_case(rng, seeds, folder), Path(scratch, "out")):
                result = outcome(action)
                if result not in ("read", "refused") and not results[result]:
                    print(f"case {case}: {result}", flush=True)
                results[result] += 1
            shutil.rmtree(folder)
            cases += 1
            if time.monotonic() > deadline:
                break
    read, refused = results.pop("read", 0), results.pop("refused", 0)
    print(f"{cases} cases: {read} calls read, {refused} refused, {results.total()} findings")
    return bool(results)


if __name__ == "__main__":
    raise SystemExit(main())
