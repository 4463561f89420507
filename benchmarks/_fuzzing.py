"""Mutations that keep checksums sound, and the loop that runs a fuzzer's targets.

Anything but a TodpackError is a finding, and so are a hang and a large allocation.
"""

import os

os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")

import argparse
import json
import logging
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import suppress
from pathlib import Path

from todpack.codec import TodpackError, warm_up
from todpack.codec._container.records import (
    HEAD_SIZE,
    Kind,
    pack,
    peek,
    split,
    version_of,
    zstd_compress,
    zstd_decompress,
)

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

VALUES = [
    *(
        0,
        1,
        -1,
        2,
        16,
        255,
        2**22,
        2**31,
        2**59,
        2**60 - 1,
        1 - 2**60,
        2**62 - 1,
        2**62,
        2**64,
        10**400,
    ),
    *(0.5, 1e308, -1e308, 5e-324, float("nan"), float("inf"), None, True, [], {}, [[]], [1, 2]),
    *("", "..", "/", "a" * 999, "\0", "\ud800", "é", "O", "S4", "f16", ">f2", "?", "i4,i4", "3f4"),
    *("gap", "damaged", "open", "data", "close", "99999999T999999.999999Z-00000000"),
    *("99991231T235959.999999Z-00000000", {"time": "u1"}, {"kind": "gap"}, [{"kind": []}]),
]
KEYS = ["names", "flat", "run", "meta", "units", "start", "channels", "crc32", "packed", "notes"]
KEYS += [
    "detectors",
    "samples",
    "stretches",
    "parts",
    "max_noise",
    "lane",
    "stop",
    "cancel",
    "quota",
]
HANG_SECONDS, MEMORY_LIMIT = 20, 1 << 30


def mutate_bytes(data, chance):
    data = bytearray(data)
    at = chance.randrange(min(len(data), chance.choice([40, 1 << 30])) + 1)
    match chance.randrange(5):
        case 0:
            del data[at : at + chance.choice([1, 4, 1 << 30])]
        case 1:
            data[at:at] = chance.randbytes(chance.choice([1, 8]))
        case 2:
            data[at : at + 4] = chance.choice(
                [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f"]
            )
        case _:
            data[at : at + 1] = chance.randbytes(1)
    return bytes(data)


def mutate_value(value, chance):
    if isinstance(value, list) and value and chance.random() < 0.8:
        return mutate_list(value, chance, mutate_value)
    if not isinstance(value, dict) or not value or chance.random() < 0.05:
        return chance.choice(VALUES)
    nested = [key for key in value if isinstance(value[key], dict)]
    key = chance.choice([*value, *nested * 5, chance.choice(KEYS)])
    rest = {name: item for name, item in value.items() if name != key}
    if chance.random() < 0.1:
        return (
            {**rest, str(chance.choice(VALUES)): value.get(key)} if chance.random() < 0.5 else rest
        )
    return {**value, key: mutate_value(value.get(key), chance)}


def mutate_json(text, chance):
    with suppress(ValueError):
        if chance.random() < 0.9:
            return json.dumps(mutate_value(json.loads(bytes(text)), chance)).encode()
    return mutate_bytes(text, chance)


def mutate_list(items, chance, mutate_one):
    items = list(items)
    for _ in range(chance.choice([1, 1, 2, 4])):
        if not items:
            break
        at, roll = chance.randrange(len(items)), chance.random()
        if roll < 0.1:
            del items[at]
        elif roll < 0.2:
            items.insert(chance.randrange(len(items)), items[at])
        else:
            items[at] = mutate_one(items[at], chance)
    return items


def mutate_record(record, chance):
    with suppress(TodpackError):
        kind, body = peek(record)[0], record[HEAD_SIZE:-4]
        if (roll := chance.random()) < 0.05:
            return pack(chance.choice(list(Kind)), body)
        if roll < 0.85 and kind is Kind.DESCRIPTION:
            return pack(kind, zstd_compress(mutate_json(zstd_decompress(body, 1 << 20), chance)))
        if roll < 0.85:
            body = (mutate_json if kind is Kind.NOTE else mutate_bytes)(body, chance)
            return pack(kind, body, version=version_of(record))
    return mutate_bytes(record, chance)


def mutate_container(content, chance):
    return b"".join(mutate_list(map(bytes, split(content)), chance, mutate_record))


def _hang(*_):
    raise RuntimeError("hang")


def fuzz(make_targets, names, description):
    """Each target is a method that takes an empty folder and a `random.Random`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("targets", nargs="*", default=names, help=" ".join(names))
    parser.add_argument("--seconds", type=float, default=600, help="for each target")
    parser.add_argument("--seed", type=int, default=0, help="the first case")
    arguments = parser.parse_args()
    logging.disable(logging.CRITICAL)
    os.fsync = lambda descriptor: None
    warm_up()
    findings = Counter()
    with tempfile.TemporaryDirectory() as root:
        targets = make_targets(Path(root))
        for name in arguments.targets:
            case, deadline = arguments.seed, time.monotonic() + arguments.seconds
            while case == arguments.seed or time.monotonic() < deadline:
                _try(getattr(targets, name), case, root, findings)
                case += 1
            print(f"{name}: {case - arguments.seed:,} cases", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(f"{len(findings)} findings, peak memory {peak / 1e6:.0f} MB")
    sys.exit(bool(findings) or peak > MEMORY_LIMIT)


def _try(target, case, root, findings):
    signal.signal(signal.SIGALRM, _hang)
    signal.alarm(HANG_SECONDS)
    try:
        with tempfile.TemporaryDirectory(dir=root) as folder, suppress(TodpackError):
            target(Path(folder), random.Random(case))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        findings[key := (type(error), place.filename, place.lineno)] += 1
        if findings[key] == 1:
            print(f"{target.__name__} --seed {case}\n{traceback.format_exc(-5)}", flush=True)
    finally:
        signal.alarm(0)
