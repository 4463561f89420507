"""Runs the daemons through kills, power cuts, link cuts and disk errors, and judges the archive.

python benchmarks/soak.py [--faults 1000] [--seed 0]

The seed fixes the faults and the data, but not the timing. A run that fails keeps its folder,
in which each daemon's log shows the faults.
"""

import argparse
import logging
import shutil
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.launcher import Launcher
from support.soak import DETECTORS, Soak, judge, plan


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # or the producers report every wait
    folder, began = Path(tempfile.mkdtemp(prefix="todpack-soak-")), time.monotonic()
    print(f"working in {folder}", flush=True)
    with Launcher() as launcher:
        soak = Soak(launcher, folder, arguments.seed).run(plan(arguments.faults, arguments.seed))
    print(f"{soak.suffered.total()} faults in {time.monotonic() - began:.0f} s")
    for fault, count in soak.suffered.most_common():
        print(f"{count:6} {fault}")
    machines = soak.machines.values()
    repairs = sum(machine.log.read_text().count("torn tail") for machine in machines)
    exits = sum(machine.exits for machine in machines)
    print(f"{repairs} torn tails were repaired; a daemon exited on a disk error {exits} times")
    print(f"{len(soak.requested)} requests and {soak.merges} merges were made meanwhile")
    worst, exact = judge(soak)
    samples = DETECTORS * sum(runs[-1][1] for runs in soak.sent.values())
    runs = sum(map(len, soak.sent.values()))
    print(f"all {samples:,} samples of {runs} runs are in the archive, once and in their place")
    print(f"lossless streams are exact; lossy errors are at most {worst:.3f} times their receipts")
    print(f"after a last merge, {exact:.2%} of the samples are exact")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
