"""Fuzz the frame parser and the kernels behind it, with numba's bounds checks on.

    python benchmarks/fuzz_codec.py [--minutes 10] [--seed 0]

Checksums are repaired after each mutation. Anything but a result or a FormatError is a finding,
and so is a slow case or a large allocation. Findings are saved in the current folder.
"""

import os

os.environ["NUMBA_BOUNDSCHECK"] = "1"

import argparse
import faulthandler
import sys
import time
import traceback
import tracemalloc
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.mutation import check_survives, mutate

MOST_SECONDS, MOST_BYTES, HANG_SECONDS = 2, 300e6, 120


def examine(blob: bytes) -> str:
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    tracemalloc.reset_peak()
    started = time.process_time()
    try:
        outcome = check_survives(blob)
    except Exception:
        traceback.print_exc()
        return "crashed"
    if tracemalloc.get_traced_memory()[1] > MOST_BYTES:
        return "allocated too much"
    return "too slow" if time.process_time() - started > MOST_SECONDS else outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    frozen = Path(sys.path[0]).glob("codec/frozen/*/*.tpk")
    seeds = [path.read_bytes() for path in sorted(frozen)]
    for blob in seeds:
        check_survives(blob)
    warnings.simplefilter("error")
    tracemalloc.start()
    rng, outcomes = np.random.default_rng(options.seed), Counter[str]()
    deadline = time.monotonic() + 60 * options.minutes
    while time.monotonic() < deadline:
        blob = mutate(seeds[rng.integers(len(seeds))], rng)
        outcomes[outcome := examine(blob)] += 1
        if outcome not in ("decoded", "refused"):
            Path(f"finding-{options.seed}-{outcomes.total()}.tpk").write_bytes(blob)
    print(f"{outcomes.total():,} cases: {dict(outcomes)}")
    sys.exit(outcomes.total() > outcomes["decoded"] + outcomes["refused"])


if __name__ == "__main__":
    main()
