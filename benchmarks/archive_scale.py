"""Peak memory and CPU time of reading a little of an archive that has many runs.

    python benchmarks/archive_scale.py [--runs 50 500 20000] [--time-channel] [--folder DIR]

The archive is laid out as a ground lays it out. Each run is one file, with 14,000 named detectors
and two seconds of lossless zeros. Each figure is of one process, start-up included. A "first" read
has an empty cache of outlines; the files themselves are in the page cache. 20,000 runs need 400 MB.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from _tables import print_table

from todpack import codec
from todpack.codec.internal import Kind, pack_end, peek, relabel, split

NAMES = tuple(f"w{row // 1500}/{row // 64}.{row % 64}.x" for row in range(14000))
START, SAMPLES = 1.8e9, 2
SECOND = ["--start", START + 20, "--stop", START + 21]
DECOMPRESS = ["decompress", "archive", "out.npz", "--force", "--detectors", "0"]
JOBS = {
    "decompress a second, first": [*DECOMPRESS, *SECOND],
    "decompress a second, again": [*DECOMPRESS, *SECOND],
    "info on a second, again": ["info", "archive", *SECOND],
    "decompress by --samples": [*DECOMPRESS, "--samples", "20:21"],
}


def add_runs(archive: Path, numbers: range, time_channel: bool) -> None:
    """The detectors' frames are encoded once, and relabelled for each run."""
    channels = {"time": "float64"} if time_channel else {}
    stream = codec.Stream(len(NAMES), "int8", "w", NAMES, rate=1, channels=channels)
    frames = encoded(replace(stream, channels={}), {})
    for number in numbers:
        run, start = f"20270115T080000.{number:06}Z-00000000", START + SAMPLES * number
        one = replace(stream, run=run, start=start)
        times = {"time": start + np.arange(SAMPLES)}
        clock = encoded(codec.Stream(1, "int8", channels=channels), times)[:1] if channels else []
        records = [relabel(frame, stream_id=one.id) for frame in clock + frames]
        path = archive / "w" / run / f"{run}-{0:019}.tpk"
        path.parent.mkdir(parents=True)
        path.write_bytes(b"".join([one.to_record(), *records, pack_end(len(records), last=True)]))


def encoded(stream: codec.Stream, channels: dict[str, np.ndarray]) -> list[bytes]:
    encoder = codec.Encoder(stream, lossless=True)
    content = encoder.encode(np.zeros((stream.detectors, SAMPLES), "int8"), channels)
    return [bytes(one) for one in split(content + encoder.finish()) if peek(one)[0] is Kind.FRAME]


def measure(folder: Path, arguments: list[object]) -> str:
    # The kernels stay where they are compiled, and only the outlines move.
    kernels = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    env = {"NUMBA_CACHE_DIR": kernels, **os.environ, "XDG_CACHE_HOME": str(folder / "cache")}
    command = [sys.executable, "-c", REPORTING, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout.splitlines()[-1]


# getrusage would count the peak of this process too, which a child inherits.
REPORTING = """
import atexit, re, time
from todpack.cli import main
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
atexit.register(lambda: print(f"{peak() / 1e6:.0f} MB, {time.process_time():.1f} s"))
main()
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, nargs="+", default=[50, 500, 20000])
    parser.add_argument("--time-channel", action="store_true", help="give times in a side channel")
    parser.add_argument("--folder", help="where to write the archive")
    options = parser.parse_args()
    codec.warm_up()
    counts, columns = sorted(options.runs), []
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        folder = Path(name).absolute()
        for done, runs in zip([0, *counts], counts, strict=False):
            add_runs(folder / "archive", range(done, runs), options.time_channel)
            shutil.rmtree(folder / "cache", ignore_errors=True)
            columns.append([measure(folder, arguments) for arguments in JOBS.values()])
    header = ["command", *(f"{runs:,} runs" for runs in counts)]
    print_table("Peak resident memory and CPU time", header, zip(JOBS, *columns, strict=True))


if __name__ == "__main__":
    main()
