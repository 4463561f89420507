"""Bits against noise: todpack's codecs beside other compressors, at equal measured noise.

    python benchmarks/rate_distortion.py [FOLDER] [--only fixed budget promise lossless plot]

FOLDER holds recordings as .npz files with a (detectors, samples) array `data`. White noise and a
simulated array with a half-wave plate are always included. Every byte of todpack's is counted,
over the samples of live detectors. Peers are spared the dead detectors, are handed each step and
offset for free, and run both as they come and in the smallest of several settings, which is what
the plot shows. Needs the `bench` extra.
"""

import argparse
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from _tables import add_sections, print_table

from todpack import codec
from todpack.codec.internal import Array
from todpack.validation import gain, simulate
from todpack.validation._measures import Floats, block_floors, increase_over, median_and_p95
from todpack.validation._peers import LOSSLESS, LOSSY, NoiseMatch, at_equal_noise, interpolate_holes
from todpack.validation._report import COLOURS, draw_png

# √γ − 1, by the number of bits.
LLOYD_MAX_NOISE = {1: 0.2533, 2: 0.06448, 3: 0.01774}
BUDGETS = ("0.1%", "0.3%", "1%", "3%", "10%")
PLOT = Path(__file__).parents[1] / "docs" / "rate_distortion.png"
PLOTTED_NOISE = (0.0008, 0.3)
# The rms of the signals that measure gain, in white levels.
WEAK = 0.2


@dataclass(frozen=True)
class Point:
    bits: float
    median: float
    p95: float

    def cells(self) -> list[str]:
        return [f"{self.bits:.3f}", f"{self.median:.3%}", f"{self.p95:.3%}"]


def round_trip(tod: Array, label: str) -> tuple[int, Array]:
    blob = codec.compress(tod, **asdict(codec.Settings.from_label(label)))
    return len(blob), codec.decompress(blob)


@dataclass
class Case:
    name: str
    tod: Array

    @cached_property
    def floors(self) -> Floats:
        return block_floors(self.tod)

    @cached_property
    def live(self) -> Array:
        return self.tod[self.floors[:, 0] > 0]

    def todpack(self, label: str) -> Point:
        size, decoded = round_trip(self.tod, label)
        increases = increase_over(self.floors, self.tod, decoded)
        return Point(8 * size / self.live.size, *median_and_p95(increases))

    def peer(self, name: str, noise: float, variant: str | None = None) -> NoiseMatch:
        floors = self.floors[self.floors[:, 0] > 0]
        return at_equal_noise(
            LOSSY[name], interpolate_holes(self.live), noise, floors=floors, variant=variant
        )


def weak_gains(tod: Array, label: str) -> list[str]:
    """For a broadband signal, then for a slow sine at each detector's own frequency."""
    rng = np.random.default_rng(1)
    phases = rng.uniform(0.02, 0.3, (len(tod), 1)) * np.arange(tod.shape[1])
    cells = []
    for shape in (rng.standard_normal(tod.shape), np.sqrt(2) * np.sin(phases)):
        signal = (WEAK * shape).astype(tod.dtype)
        cells.append(f"{gain(tod + signal, round_trip(tod + signal, label)[1], signal):.4f}")
    return cells


def fixed_rate(cases: list[Case], options: argparse.Namespace) -> None:
    white = Case("white noise", simulate(1024, 16384, atmosphere=False))
    sky = simulate(1024, 16384)
    rows = []
    for kind in ("plain", "default"):
        for bits, theory in LLOYD_MAX_NOISE.items():
            label = f"{kind}-{bits}"
            point = white.todpack(label)
            on_sky = weak_gains(sky, label) if kind == "default" else ["–", "–"]
            gains = [*weak_gains(white.tod, label), *on_sky]
            rows.append([label, *point.cells()[:2], f"{point.median / theory:.3f}", *gains])
    scatter = np.sqrt((1 + LLOYD_MAX_NOISE[1]) ** 2 - 1) / WEAK / np.sqrt(sky.size)
    gain_heads = ["gain, broad", "gain, sine", "on atmosphere, broad", "on atmosphere, sine"]
    print_table(
        f"White noise, and the gain of signals of {WEAK} w (± {scatter:.4f} at 1 bit)",
        ["codec", "bits", "noise increase", "over theory", *gain_heads],
        rows,
    )
    print_table(
        "Three bits: the default, then the quantiser alone",
        ["data", "bits", "median", "95%", "plain: bits", "median", "95%"],
        ([c.name, *c.todpack("default-3").cells(), *c.todpack("plain-3").cells()] for c in cases),
    )
    labels = ("plain-3", "default-1", "default-2", "default-3", "budget-1%")
    print_table(
        "Share of a source's flux that is kept, by its peak in white levels",
        ["peak", *labels],
        ([f"{peak} w", *source_flux(peak, labels)] for peak in (3, 10, 30, 100, 1000)),
    )


def source_flux(peak: float, labels: tuple[str, ...]) -> list[str]:
    """A beam six samples wide, which each detector crosses at times of its own."""
    sky = simulate(256, 16384)
    offsets = np.random.default_rng(2).uniform(0, 2000, (len(sky), 1))
    beam = np.exp(-0.5 * (((np.arange(sky.shape[1]) + offsets) % 2000 - 1000) / 6) ** 2)
    tod = (sky + peak * beam).astype(sky.dtype)
    return [f"{gain(tod, round_trip(tod, label)[1], peak * beam):.4f}" for label in labels]


def budget(cases: list[Case], options: argparse.Namespace) -> None:
    usual, tuned, variants = [], [], []
    for case in cases:
        ours = case.todpack("budget-1%")
        if not ours.median:
            print(f"\n{case.name}: {ours.bits:.3f} bits, and mostly exact. See the lossless table.")
            continue
        defaults = [case.peer(n, ours.median, next(iter(p.variants))) for n, p in LOSSY.items()]
        bests = [case.peer(name, ours.median) for name in LOSSY]
        for rows, matches in ((usual, defaults), (tuned, bests)):
            saved = 1 - ours.bits / min(match.bits for match in matches)
            peers = (f"{match.bits:.3f}" for match in matches)
            rows.append([case.name, *ours.cells(), *peers, f"{saved:.1%}"])
        variants.append([case.name, *(f"{match.variant}, {match.noise:.3%}" for match in bests)])
    for title, rows in (("as they come", usual), ("in their best settings", tuned)):
        print_table(
            f"Bits a sample under a budget of 1%, and at the same median noise the peers {title}",
            ["data", "todpack", "median", "95%", *LOSSY, "saved on the best"],
            rows,
        )
    print_table("Each peer's best setting, and the noise that it made", ["data", *LOSSY], variants)


def promise(cases: list[Case], options: argparse.Namespace) -> None:
    def cell(case: Case, allowed: str) -> str:
        point = case.todpack(f"budget-{allowed}")
        return f"{point.median:.3%} / {point.p95:.3%}"

    print_table(
        "Noise increase for each budget: median / 95th percentile",
        ["data", *BUDGETS],
        ([case.name, *(cell(case, allowed) for allowed in BUDGETS)] for case in cases),
    )


def lossless(cases: list[Case], options: argparse.Namespace) -> None:
    rows = []
    for case in cases:
        tod = case.tod
        size, decoded = round_trip(tod, "lossless")
        np.testing.assert_array_equal(decoded, tod, strict=True)
        peers = [
            peer.compress(tod, None, peer.smallest_variant(tod, None)).size
            if name != "FLAC" or tod.dtype.kind in "iu"
            else np.inf
            for name, peer in LOSSLESS.items()
        ]
        bits = (f"{8 * count / case.live.size:.3f}".replace("inf", "–") for count in (size, *peers))
        rows.append([case.name, *bits, f"{1 - size / min(peers):.1%}"])
    header = ["data", "todpack", *LOSSLESS, "saved on the best"]
    print_table("Bits a sample without loss. FLAC takes only integers", header, rows)


def plot(cases: list[Case], options: argparse.Namespace) -> None:
    size = (11, 0.5 + 3.1 * -(-len(cases) // 4))
    options.plot.parent.mkdir(exist_ok=True)
    options.plot.write_bytes(draw_png(partial(paint, cases), size))
    print(f"\nWrote {options.plot}")


def paint(cases: list[Case], figure: Any) -> None:
    columns = min(len(cases), 4)
    panels = figure.subplots(-(-len(cases) // columns), columns, sharey=True, squeeze=False)
    for axes, case in zip(panels.flat, cases, strict=False):
        paint_case(axes, case)
    for axes in panels.flat[len(cases) :]:
        axes.remove()
    figure.supxlabel("median noise increase", fontsize=10)
    figure.supylabel("bits a sample", fontsize=10)
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4)


def paint_case(axes: Any, case: Case) -> None:
    ours = {
        "todpack, noise budget": ([f"budget-{allowed}" for allowed in BUDGETS], "o-", "black"),
        "todpack, default": ([f"default-{bits}" for bits in range(1, 6)], "s-", COLOURS[1]),
        "todpack, plain": ([f"plain-{bits}" for bits in range(1, 9)], "x:", COLOURS[1]),
    }
    for name, (labels, style, colour) in ours.items():
        points = [point for point in map(case.todpack, labels) if point.median > 0]
        line = [point.median for point in points], [point.bits for point in points]
        axes.plot(*line, style, color=colour, markersize=3.5, label=name, zorder=3)
    for name, colour in zip(LOSSY, (0, 2, 3, 4), strict=True):
        matches = [case.peer(name, noise) for noise in (0.001, 0.003, 0.01, 0.03, 0.1, 0.25)]
        line = [match.noise for match in matches], [match.bits for match in matches]
        axes.plot(*line, color=COLOURS[colour], linewidth=1, label=name)
    noise = np.geomspace(*PLOTTED_NOISE)
    # Shannon's bound for a decoder of unit gain, whose error is independent of the signal.
    limit = 0.5 * np.log2(1 + 1 / ((1 + noise) ** 2 - 1))
    axes.plot(noise, limit, "--", color="#888888", label="Shannon's limit for white noise")
    axes.set(xscale="log", xlim=PLOTTED_NOISE, ylim=(0.5, 8))
    axes.set_title(case.name, parse_math=False)
    axes.set_xticks([0.001, 0.01, 0.1], ["0.1%", "1%", "10%"])
    axes.grid()


SECTIONS = {
    "fixed": fixed_rate,
    "budget": budget,
    "promise": promise,
    "lossless": lossless,
    "plot": plot,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER")
    add_sections(parser, SECTIONS)
    parser.add_argument("--plot", type=Path, default=PLOT, metavar="FILE.png")
    options = parser.parse_args()
    if missing := [peer.module for peer in LOSSY.values() if not peer.installed]:
        parser.error(f"{', '.join(missing)} not installed: pip install 'todpack[bench]'")
    files = sorted(options.folder.glob("*.npz")) if options.folder else []
    if options.folder and not files:
        parser.error(f"{options.folder} holds no .npz file")
    cases = [
        Case("white noise", simulate(128, 16384, atmosphere=False)),
        *(Case(file.stem, np.load(file)["data"]) for file in files),
        Case("half-wave plate", simulate(128, 16384, rate=200, hwp=True, anti_alias=True)),
    ]
    for name in options.only:
        SECTIONS[name](cases, options)


if __name__ == "__main__":
    main()
