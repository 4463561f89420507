"""The codecs' speed beside other compressors, on simulated float32 arrays with atmosphere.

    python benchmarks/speed.py [--only peers threads scaling help compile]

Every figure is a whole call, from array to bytes or back. The contenders take turns, round after
round, and each keeps its best time. Lossy peers are handed each detector's offset and step, at the
noise increase of three bits. Needs the `bench` extra.
"""

import os

# One core means one core: flacarray, SZ3 and numpy would each start threads of their own.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import math
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version

import numpy as np
from _tables import add_sections, print_table
from llvmlite.binding import get_host_cpu_name

from todpack import codec
from todpack.codec.internal import Array
from todpack.validation import noise_floor, simulate
from todpack.validation._measures import block_floors, increase_over
from todpack.validation._peer_libraries import Packed
from todpack.validation._peers import LOSSY, StepGrid, at_equal_noise

CODECS = {
    "plain-3": partial(codec.compress, bits=3, plain=True),
    "default-3": partial(codec.compress, bits=3),
    "budget-1%": partial(codec.compress, max_noise=0.01),
}
# √γ − 1 for the Lloyd-Max quantiser at 3 bits.
THREE_BIT_NOISE = 0.01774
# Settings that give up size for speed, tried as well as each library's default.
FAST_VARIANTS = {
    "flacarray": "level 0",
    "pcodec": "differences",
    "SZ3": "Lorenzo 1-D",
    "zfp": "1-D",
}
# The samples of each detector, by the number of detectors.
SCALING = {2: 1 << 22, 14: 1 << 20, 140: 1 << 16, 1_400: 1 << 14, 14_000: 4096, 140_000: 4096}
SCALING_BASE = 1_400

Contender = Callable[[Array], Packed]


@dataclass
class Result:
    """Millions of samples a second, and what the speed bought."""

    encode: float = 0.0
    decode: float = 0.0
    bits: float = math.nan
    noise: float = math.nan


def todpack(label: str, threads: int = 1) -> Contender:
    def pack(tod: Array) -> Packed:
        blob = CODECS[label](tod, threads=threads)
        return Packed(len(blob), partial(codec.decompress, blob, threads=threads))

    return pack


def memory_copy(tod: Array) -> Packed:
    copy = tod.copy()
    return Packed(copy.nbytes, copy.copy)


def peer(name: str, variant: str | None, tod: Array) -> Contender:
    variant = variant or next(iter(LOSSY[name].variants))
    stretch = at_equal_noise(LOSSY[name], tod[:64], THREE_BIT_NOISE, variant=variant).stretch
    grid = StepGrid.for_noise(tod, noise_floor(tod), THREE_BIT_NOISE)
    grid = replace(grid, step=grid.step * stretch)
    return partial(LOSSY[name].compress, grid=grid, variant=variant)


def prefault_memory(size: int) -> None:
    """Touch this many bytes, so that no contender waits for the host of a virtual machine.

    The host takes idle pages back, and they return far more slowly than in an ordinary page fault.
    """
    np.ones(size, np.uint8)


def race(
    contenders: dict[str, Contender], tod: Array, rounds: int, clock: Callable[[], float]
) -> dict[str, Result]:
    results = {name: Result() for name in contenders}
    checked = slice(None, None, max(1, len(tod) // 256))
    floors = block_floors(tod[checked])
    for turn in range(rounds):
        for name, contender in contenders.items():
            prefault_memory(min(6 * tod.nbytes, tod.nbytes + 2**30))
            result, start = results[name], clock()
            packed = contender(tod)
            middle = clock()
            decoded = packed.unpack()
            stop = clock()
            result.encode = max(result.encode, tod.size / (middle - start) / 1e6)
            result.decode = max(result.decode, tod.size / (stop - middle) / 1e6)
            if not turn:
                result.bits = 8 * packed.size / tod.size
                increases = increase_over(floors, tod[checked], decoded[checked])
                result.noise = float(np.median(increases))
            del packed, decoded
    return results


def beside_peers(options: argparse.Namespace) -> None:
    codec.warm_up()
    tod = simulate(*options.shape)
    usual = {name: peer(name, None, tod) for name in LOSSY}
    fast = {f"{name}, {way}": peer(name, way, tod) for name, way in FAST_VARIANTS.items()}
    ours = {label: todpack(label) for label in CODECS}
    contenders = {**ours, **usual, **fast, "memory copy": memory_copy}
    results = race(contenders, tod, options.rounds, options.clock)
    print_table(
        f"One core, {len(tod):,} × {tod.shape[1]:,}, million samples a second",
        ["codec", "encode", "decode", "bits a sample", "noise increase"],
        (
            [name, f"{r.encode:.0f}", f"{r.decode:.0f}", f"{r.bits:.2f}", f"{r.noise:.2%}"]
            for name, r in results.items()
        ),
    )
    for title, peers in (("as it comes", usual), ("in any setting", usual | fast)):
        encoder = max(peers, key=lambda name: results[name].encode)
        decoder = max(peers, key=lambda name: results[name].decode)
        fastest = Result(results[encoder].encode, results[decoder].decode)
        print_table(
            f"Ratio to the fastest peer {title}",
            ["codec", f"encode / {encoder}", f"decode / {decoder}"],
            ([label, *ratios(results[label], fastest)] for label in CODECS),
        )


def ratios(result: Result, base: Result) -> list[str]:
    return [f"{result.encode / base.encode:.2f} ×", f"{result.decode / base.decode:.2f} ×"]


def two_threads(options: argparse.Namespace) -> None:
    codec.warm_up()
    contenders = {f"{label} {n}": todpack(label, n) for label in CODECS for n in (1, 2)}
    results = race(contenders, simulate(*options.shape), options.rounds, time.perf_counter)
    print_table(
        "Speed of two threads over one",
        ["codec", "encode", "decode"],
        ([label, *ratios(results[f"{label} 2"], results[f"{label} 1"])] for label in CODECS),
    )


def scaling(options: argparse.Namespace) -> None:
    codec.warm_up()
    contenders = {label: todpack(label) for label in CODECS}
    shapes = {n: samples for n, samples in SCALING.items() if n <= options.most_detectors}
    results = {
        n: race(contenders, simulate(n, samples), min(options.rounds, 3), options.clock)
        for n, samples in shapes.items()
    }

    def cell(detectors: int, label: str, way: str) -> str:
        speed, base = (getattr(results[n][label], way) for n in (detectors, SCALING_BASE))
        return f"{1e3 / speed:.2f} ({base / speed:.2f} ×)"

    columns = [(label, way) for label in CODECS for way in ("encode", "decode")]
    print_table(
        f"Nanoseconds a sample on one core, and the ratio to {SCALING_BASE:,} detectors",
        ["detectors × samples", *map(" ".join, columns)],
        ([f"{n:,} × {shapes[n]:,}", *(cell(n, *column) for column in columns)] for n in shapes),
    )


def run_python(*arguments: str, **environment: str) -> float:
    start = time.perf_counter()
    command = [sys.executable, *arguments]
    subprocess.run(command, env=os.environ | environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def help_time(options: argparse.Namespace) -> None:
    commands = {"todpack --help": ("-m", "todpack.cli", "--help"), "Python alone": ("-c", "")}
    times = {
        name: [run_python(*arguments) for _ in range(options.rounds)]
        for name, arguments in commands.items()
    }
    print_table(
        "Seconds from start to exit",
        ["command", "best", "median"],
        ([name, f"{min(t):.3f}", f"{statistics.median(t):.3f}"] for name, t in times.items()),
    )


def compile_time(options: argparse.Namespace) -> None:
    program = "from todpack import codec; codec.warm_up()"
    with tempfile.TemporaryDirectory() as cache:
        cold, cached = (run_python("-c", program, NUMBA_CACHE_DIR=cache) for _ in range(2))
    print_table(
        "A new process that warms up every kernel",
        ["cache", "seconds"],
        [["empty", f"{cold:.1f}"], ["filled", f"{cached:.1f}"]],
    )


SECTIONS = {
    "peers": beside_peers,
    "threads": two_threads,
    "scaling": scaling,
    "help": help_time,
    "compile": compile_time,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_sections(parser, SECTIONS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--shape", type=int, nargs=2, default=(1400, 16384), metavar=("DETECTORS", "SAMPLES")
    )
    parser.add_argument(
        "--most-detectors",
        type=int,
        default=max(SCALING),
        choices=[n for n in SCALING if n >= SCALING_BASE],
        help="where scaling stops; the largest array needs 6 GB",
    )
    parser.add_argument(
        "--cpu-time",
        dest="clock",
        action="store_const",
        const=time.process_time,
        default=time.perf_counter,
        help="time one core's work by the processor's clock, which a busy machine disturbs less",
    )
    options = parser.parse_args()
    missing = [peer.module for peer in LOSSY.values() if not peer.installed]
    if missing and "peers" in options.only:
        parser.error(f"{', '.join(missing)} not installed: pip install 'todpack[bench]'")
    packages = ["todpack", "numba", "numpy"]
    packages += [peer.module for peer in LOSSY.values() if peer.installed]
    print(f"{platform.machine()} {get_host_cpu_name()}, {os.cpu_count()} cores", end=", ")
    print(f"load {os.getloadavg()[0]:.1f}; Python {platform.python_version()}", end=", ")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    for name in options.only:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
