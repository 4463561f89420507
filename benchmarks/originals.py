"""What `decompress --original` costs: rounding to counts, attachments, and repeated metadata.

    python benchmarks/originals.py [--only rounding recordings repeats] [--folder DIR]

The folder holds the published FITS files that docs/codec.md lists. Needs the environment of
`make test`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _tables import add_sections, print_table

from todpack import codec

RECORDINGS = {
    "deshima_raw_20171103184436.fits.gz": (),
    "dfits_20171103184436.fits.gz": ("--signal", "READOUT/lin_phase,READOUT/Tsignal"),
    "srt_skydip.fits": ("--signal", "*/Ch*"),
}
DETECTORS, SCANS, SAMPLES = 1000, 21, 1000


def todpack(*arguments: object) -> str:
    command = [sys.executable, "-m", "todpack.cli", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def compressed(source: Path, packed: Path, *options: str) -> dict[str, int]:
    todpack("compress", source, packed, "--force", "--max-noise", "1%", *options)
    [stream] = json.loads(todpack("info", packed, "--json"))["streams"]
    return dict(stream)


def rounding() -> None:
    """White noise in counts, decoded and rounded, with and without the encoder being told."""
    rows = []
    for sigma in (2, 2.5, 3, 4, 6, 12, 30):
        counts = np.rint(np.random.default_rng(0).normal(0, sigma, (64, 16384))).astype("i4")
        rows.append([f"{sigma:g}"])
        for meta in ({}, {"round_to": 1}):
            encoder = codec.Encoder(codec.Stream(64, "int32", meta=meta), max_noise=0.01)
            blob = encoder.encode(counts) + encoder.finish()
            error = np.rint(codec.decompress(blob)) - counts
            added = np.hypot(1, np.sqrt(np.mean(error**2)) / counts.std()) - 1
            rows[-1] += [f"{8 * len(blob) / counts.size:.2f}", f"{added:.2%}"]
    header = ["floor, counts", "untold: bits", "noise", "told: bits", "noise"]
    print_table("A budget of 1%, after rounding", header, rows)


def recordings(folder: Path, scratch: Path) -> None:
    rows = []
    for name, options in RECORDINGS.items():
        source, packed, back = folder / name, scratch / "a.tpk", scratch / name
        found = compressed(source, packed, *options)
        todpack("decompress", packed, back, "--original")
        sizes = (source.stat().st_size, found["bytes"], back.stat().st_size)
        shares = (found[key] / found["bytes"] for key in ("channel_bytes", "attachment_bytes"))
        rows.append(
            [name, *(f"{size / 1e3:,.0f}" for size in sizes), *map("{:.1%}".format, shares)]
        )
    header = ["file", "original", ".tpk", "restored", "side channels", "attachments"]
    print_table("Sizes in kB at a budget of 1%, and shares of the .tpk", header, rows)


def write_scans(path: Path, scans: int, table: str) -> None:
    """Every scan may have a gain for each detector: the same ones, or with some changed."""
    from spt3g import core

    rng, writer = np.random.default_rng(0), core.G3Writer(str(path))
    names, gains = [f"det{row:04}" for row in range(DETECTORS)], rng.normal(size=DETECTORS)
    for scan in range(scans):
        ends = (
            core.G3Time(178 * 10**15 + (scan * SAMPLES + at) * 10**6) for at in (0, SAMPLES - 1)
        )
        frame = core.G3Frame(core.G3FrameType.Scan)
        data = rng.standard_normal((DETECTORS, SAMPLES), np.float32)
        frame["tod"] = core.G3TimestreamMap(names, data, *ends)
        if table == "1% changed":
            gains[rng.choice(DETECTORS, DETECTORS // 100)] = rng.normal(size=DETECTORS // 100)
        if table != "none":
            frame["Gains"] = core.G3MapDouble(dict(zip(names, gains.tolist(), strict=True)))
        writer(frame)
    writer(core.G3Frame(core.G3FrameType.EndProcessing))


def repeats(scratch: Path) -> None:
    rows = []
    for table in ("none", "the same", "1% changed"):
        sizes = []
        for scans in (1, SCANS):
            write_scans(source := scratch / "a.g3", scans, table)
            found = compressed(source, scratch / "a.tpk")
            sizes.append((source.stat().st_size - 4 * DETECTORS * SAMPLES * scans, found))
        (first_own, first), (all_own, every) = sizes
        later = all_own - first_own, every["attachment_bytes"] - first["attachment_bytes"]
        cells = first["attachment_bytes"], later[1] / (SCANS - 1), later[0] / (SCANS - 1)
        rows.append([table, *map("{:,.0f}".format, cells)])
    header = ["table in each scan", "attachments: first scan", "each later one", "in the G3 file"]
    print_table(f"Bytes that are not samples, for {DETECTORS:,} detectors", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_sections(parser, ("rounding", "recordings", "repeats"))
    in_tree = Path(__file__).parents[1] / "build" / "recordings"
    usual = Path(os.environ.get("TODPACK_RECORDINGS", in_tree), "originals")
    parser.add_argument("--folder", type=Path, default=usual, help="where the recordings are")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if "rounding" in options.only:
            rounding()
        if "recordings" in options.only:
            recordings(options.folder, Path(scratch))
        if "repeats" in options.only:
            repeats(Path(scratch))


if __name__ == "__main__":
    main()
