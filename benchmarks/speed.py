"""The codecs' speed beside other compressors, on simulated float32 arrays with atmosphere.

    python benchmarks/speed.py [--only peers shapes lossless threads scaling help compile]

Every figure is a whole call, from array to bytes or back. The contenders take turns, round after
round. A speed is the median of the rounds, and a ratio the median of each round's own ratio. Lossy
peers are handed each detector's offset and step, at the noise increase of three bits. Needs the
`bench` extra. NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx2,+fma does without AVX-512.
"""

import os

# One core means one core: flacarray, SZ3 and numpy would each start threads of their own.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import math
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from operator import truediv
from statistics import median

import numpy as np
from _tables import add_sections, print_table
from llvmlite.binding import get_host_cpu_name
from numba.core.registry import cpu_target

from todpack import codec
from todpack.codec.internal import Array
from todpack.validation import noise_floor, simulate
from todpack.validation._measures import block_floors, increase_over
from todpack.validation._peer_libraries import Packed, flac_exact
from todpack.validation._peers import LOSSY, StepGrid, at_equal_noise

CODECS = {
    "plain-3": partial(codec.compress, bits=3, plain=True),
    "default-3": partial(codec.compress, bits=3),
    "budget-1%": partial(codec.compress, max_noise=0.01),
}
LOSSLESS = partial(codec.compress, lossless=True)
# √γ − 1 for the Lloyd-Max quantiser at 3 bits.
THREE_BIT_NOISE = 0.01774
# Settings that give up size for speed, tried as well as each library's default.
FAST_VARIANTS = {
    "flacarray": "level 0",
    "pcodec": "differences",
    "SZ3": "Lorenzo 1-D",
    "zfp": "1-D",
}
# A large array, a wafer's share of one, a readout board, and a short scan or a Zarr chunk.
SHAPES = [(2048, 16384), (128, 16384), (16, 16384), (64, 2000)]
# A round of a smaller array repeats each call until it has handled this many samples.
ROUND_SAMPLES = 1 << 21
# The white level of the integers that are coded without loss.
COUNTS_OF_NOISE = 30
# The samples of each detector, by the number of detectors.
SCALING = {2: 1 << 22, 14: 1 << 20, 140: 1 << 16, 1_400: 1 << 14, 14_000: 4096, 140_000: 4096}
SCALING_BASE = 1_400

Contender = Callable[[Array], Packed]


@dataclass
class Result:
    """Millions of samples a second in each round, and what the speed bought."""

    encode: list[float] = field(default_factory=list)
    decode: list[float] = field(default_factory=list)
    bits: float = math.nan
    noise: float = math.nan

    def cells(self) -> list[str]:
        speeds = (f"{median(rounds):.0f}" for rounds in (self.encode, self.decode))
        return [*speeds, f"{self.bits:.2f}", f"{self.noise:.2%}"]

    def ratios(self, base: "Result") -> list[str]:
        pairs = ((self.encode, base.encode), (self.decode, base.decode))
        return [f"{median(map(truediv, ours, theirs)):.2f} ×" for ours, theirs in pairs]


def fastest(results: list[Result]) -> Result:
    """The rounds of the fastest encoder among them, and those of the fastest decoder."""
    return Result(
        max((result.encode for result in results), key=median),
        max((result.decode for result in results), key=median),
    )


def todpack(compress: Callable[..., bytes], threads: int = 1) -> Contender:
    def pack(tod: Array) -> Packed:
        blob = compress(tod, threads=threads)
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
    calls = max(1, ROUND_SAMPLES // tod.size)
    for turn in range(rounds):
        for name, contender in contenders.items():
            prefault_memory(min(6 * tod.nbytes, tod.nbytes + 2**30))
            result, start = results[name], clock()
            for _ in range(calls):
                packed = contender(tod)
            middle = clock()
            for _ in range(calls):
                decoded = packed.unpack()
            stop = clock()
            result.encode.append(calls * tod.size / (middle - start) / 1e6)
            result.decode.append(calls * tod.size / (stop - middle) / 1e6)
            if not turn:
                result.bits = 8 * packed.size / tod.size
                increases = increase_over(floors, tod[checked], decoded[checked])
                result.noise = float(np.median(increases))
            del packed, decoded
    return results


def print_race(title: str, results: dict[str, Result], base: Result) -> None:
    print_table(
        title,
        ["codec", "encode", "decode", "bits a sample", "noise", "encode ratio", "decode ratio"],
        ([name, *result.cells(), *result.ratios(base)] for name, result in results.items()),
    )


def one_core(tod: Array) -> str:
    return f"One core, {len(tod):,} × {tod.shape[1]:,} {tod.dtype}, million samples a second"


def beside_peers(options: argparse.Namespace) -> None:
    tod = simulate(*options.shape)
    peers = {name: peer(name, None, tod) for name in LOSSY}
    peers |= {f"{name}, {way}": peer(name, way, tod) for name, way in FAST_VARIANTS.items()}
    ours = {label: todpack(compress) for label, compress in CODECS.items()}
    results = race(
        {**ours, **peers, "memory copy": memory_copy}, tod, options.rounds, options.clock
    )
    base = fastest([results[name] for name in peers])
    print_race(f"{one_core(tod)}, and the ratio to the fastest peer", results, base)


def by_shape(options: argparse.Namespace) -> None:
    ours = {label: todpack(compress) for label, compress in CODECS.items()}
    for shape in SHAPES:
        tod = simulate(*shape)
        peers = {f"pcodec, {way}": peer("pcodec", way, tod) for way in ("default", "differences")}
        results = race(ours | peers, tod, options.rounds, options.clock)
        base = fastest([results[name] for name in peers])
        print_race(f"{one_core(tod)}, and the ratio to rounding, then pcodec", results, base)


def lossless(options: argparse.Namespace) -> None:
    counts = np.rint(COUNTS_OF_NOISE * simulate(*options.shape)).astype(np.int32)
    peers = {f"FLAC, level {level}": partial(flac_exact, level=level) for level in (5, 8)}
    results = race({"lossless": todpack(LOSSLESS), **peers}, counts, options.rounds, options.clock)
    title = f"{one_core(counts)}, and the ratio to FLAC's default level"
    print_race(title, results, results["FLAC, level 5"])


def two_threads(options: argparse.Namespace) -> None:
    contenders = {f"{label} {n}": todpack(CODECS[label], n) for label in CODECS for n in (1, 2)}
    for shape in SHAPES[:-1]:
        results = race(contenders, simulate(*shape), options.rounds, time.perf_counter)
        print_table(
            f"Speed of two threads over one, {shape[0]:,} × {shape[1]:,}",
            ["codec", "encode", "decode"],
            ([label, *results[f"{label} 2"].ratios(results[f"{label} 1"])] for label in CODECS),
        )


def scaling(options: argparse.Namespace) -> None:
    contenders = {label: todpack(compress) for label, compress in CODECS.items()}
    shapes = {n: samples for n, samples in SCALING.items() if n <= options.most_detectors}
    results = {
        n: race(contenders, simulate(n, samples), min(options.rounds, 3), options.clock)
        for n, samples in shapes.items()
    }

    def cell(detectors: int, label: str, way: str) -> str:
        speed, base = (median(getattr(results[n][label], way)) for n in (detectors, SCALING_BASE))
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
        ([name, f"{min(t):.3f}", f"{median(t):.3f}"] for name, t in times.items()),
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
    "shapes": by_shape,
    "lossless": lossless,
    "threads": two_threads,
    "scaling": scaling,
    "help": help_time,
    "compile": compile_time,
}


def instruction_set() -> str:
    """That for which the kernels are compiled."""
    features = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
    known = {"+avx512f": "AVX-512", "+avx2": "AVX2", "+neon": "NEON"}
    return next((name for flag, name in known.items() if flag in features), "no wide vectors")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_sections(parser, SECTIONS)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--shape", type=int, nargs=2, default=SHAPES[0], metavar=("DETECTORS", "SAMPLES")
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
    if missing and {"peers", "shapes", "lossless"} & set(options.only):
        parser.error(f"{', '.join(missing)} not installed: pip install 'todpack[bench]'")
    packages = ["todpack", "numba", "numpy"]
    packages += [peer.module for peer in LOSSY.values() if peer.installed]
    print(f"{platform.machine()} {get_host_cpu_name()}, {instruction_set()}", end=", ")
    print(f"{os.cpu_count()} cores", end=", ")
    print(f"load {os.getloadavg()[0]:.1f}; Python {platform.python_version()}", end=", ")
    print(", ".join(f"{name} {version(name)}" for name in packages))
    codec.warm_up()
    for name in options.only:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
