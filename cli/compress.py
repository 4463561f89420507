"""todpack compress"""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import _options
from ._console import describe_size, note, one_line, progress, report_failure, shape

if TYPE_CHECKING:
    from ..formats.internal import CompressedFile


def compress(
    inputs: Annotated[
        list[str], typer.Argument(metavar="IN...", help="Recordings, folders of them or globs.")
    ],
    output: Annotated[
        str, typer.Argument(metavar="OUT", help="A .tpk file, or a folder for several.")
    ],
    bits: _options.Bits = None,
    plain: _options.Plain = False,
    max_noise: _options.MaxNoise = None,
    lossless: _options.Lossless = False,
    window: _options.Window = None,
    band: _options.Band = None,
    signal: _options.Signal = None,
    rate: _options.Rate = None,
    time_axis: _options.TimeAxis = None,
    time: _options.Time = None,
    no_side_channels: Annotated[
        bool,
        typer.Option(
            "--no-side-channels",
            help="Keep the times, but no pointing, metadata or anything else for --original.",
        ),
    ] = False,
    threads: _options.Threads = 1,
    jobs: Annotated[int, typer.Option(metavar="N", help="Files to compress at once.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    force: _options.Force = False,
) -> None:
    """Compress G3, HDF5, netCDF, FITS, dirfile, Zarr, .npy or .npz recordings."""
    from ..codec import InputError
    from ..formats.internal import (
        CompressOptions,
        Failure,
        compress_file,
        compress_files,
        plan_outputs,
    )

    options = CompressOptions(
        settings=_options.codec_settings(
            bits=bits, plain=plain, max_noise=max_noise, lossless=lossless, window=window, band=band
        ),
        read_options={"signal": signal, "rate": rate, "time_axis": time_axis, "time": time},
        side_channels=not no_side_channels,
        threads=threads,
    )
    plan = plan_outputs(inputs, output)
    for notice in plan.notices:
        note(notice)
    if plan.single_file and scheduler is None:
        [(source, target)] = plan.pairs
        with progress() as advance:
            compressed = compress_file(options, source, target, force=force, progress=advance)
        _report(source, target, compressed)
        return
    total, failures = len(plan.pairs), 0
    results = compress_files(options, plan, force=force, jobs=jobs, scheduler=scheduler)
    with progress() as advance, closing(results):
        for done, (index, result) in enumerate(results, 1):
            source, target = plan.pairs[index]
            if isinstance(result, Failure):
                failures += 1
                report_failure(source, result.reason)
            else:
                _report(source, target, result)
            advance(done / total, f"{done} of {total} recordings")
    if failures:
        raise InputError(f"{failures} of {total} recordings were not compressed: see above")


def _report(source: Path, output: Path, compressed: "CompressedFile") -> None:
    fields = compressed.summary.as_json()
    line = f"{output}: {shape(fields['detectors'], fields['samples'])}, {describe_size(fields)}"
    if increase := fields["noise_increase"]:
        line += f", noise +{increase['median']:.2%}"
    for notice in compressed.notices:
        note(f"{source}: {notice}")
    print(one_line(line), flush=True)
