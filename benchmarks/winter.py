"""A winter under a quota, simulated with the uplink's own controller.

python benchmarks/winter.py [docs/winter.png]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.winter import OUTAGES, QUOTA, SPOOL, STEPS, WAFERS, winter
from todpack.validation._report import draw_png


def paint(figure, run):
    volume, backlog, noise = axes = figure.subplots(3, sharex=True)
    volume.plot(run.day, run.volume / 1e9, linewidth=0.6)
    volume.axhline(QUOTA / 1e9, color="black", linestyle="--", linewidth=0.8)
    volume.set(ylabel="GB in the last day", ylim=(0, 90))
    backlog.plot(run.day, run.backlog / 1e9, linewidth=0.6)
    backlog.axhline(SPOOL / 1e9, color="black", linestyle="--", linewidth=0.8)
    backlog.set(ylabel="backlog, GB")
    noise.semilogy(run.day, 100 * run.noise)
    noise.axhline(10, color="black", linestyle="--", linewidth=0.8)
    noise.set(ylabel="noise increase, %", xlabel="day", xlim=(0, run.day[-1]))
    noise.set_yticks([0.1, 0.3, 1, 3, 10], ["0.1", "0.3", "1", "3", "10"])
    for one, limit, name in zip(
        axes, (QUOTA / 1e9, SPOOL / 1e9, 10), ("quota", "spool", "ceiling"), strict=True
    ):
        one.text(run.day[-1], limit, name, ha="right", va="bottom")
        for first, last in OUTAGES:
            one.axvspan(first, last, color="0.9")
    for first, last in OUTAGES:
        volume.text((first + last) / 2, 83, "outage", ha="center")
    for day in WAFERS:
        noise.annotate(
            "a wafer is added",
            (day, 0.5),
            (day, 0.15),
            ha="center",
            arrowprops={"arrowstyle": "->"},
        )


def main():
    run = winter()
    is_usual = run.day > 2
    for first, last in OUTAGES:
        is_usual &= (run.day < first - 1) | (run.day > last + 2)
    shares = np.percentile(run.volume[is_usual] / QUOTA, [0, 1, 50])
    print(f"the most in any day: {run.volume.max() / QUOTA:.1%} of the quota")
    print("between outages: least {:.1%}, 1st percentile {:.1%}, median {:.1%}".format(*shares))
    print(f"  within 97 to 100% for {np.mean(run.volume[is_usual] > 0.97 * QUOTA):.0%} of the time")
    print(f"the largest backlog: {run.backlog.max() / SPOOL:.0%} of the spool")
    print(f"noise: median {np.median(run.noise):.2%}, highest {run.noise.max():.2%}")
    hourly = np.abs(np.diff(np.log(run.noise[:: STEPS // 24])))[is_usual[:: STEPS // 24][1:]]
    print(f"its change in an hour: mean {hourly.mean():.1%} of itself, largest {hourly.max():.0%}")
    if len(sys.argv) > 1:
        Path(sys.argv[1]).write_bytes(draw_png(lambda figure: paint(figure, run), (9, 6)))


if __name__ == "__main__":
    main()
