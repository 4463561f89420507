"""todpack compress"""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from . import _options
from ._console import cost, note, one_line, progress, report_failure, shape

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
        typer.Option("--no-side-channels", help="Keep the times, but not pointing and the like."),
    ] = False,
    threads: _options.Threads = 1,
    jobs: Annotated[int, typer.Option(metavar="N", help="Files to compress at once.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on.")
    ] = None,
    force: _options.Force = False,
) -> None:
    """Compress G3, HDF5, FITS, dirfile, .npy or .npz recordings."""
    from ..codec import InputError
    from ..formats import _compress

    settings = _options.codec_settings(bits, plain, max_noise, lossless, window, band)
    reading = {"signal": signal, "rate": rate, "time_axis": time_axis, "time": time}
    job = _compress.CompressOptions(settings, reading, not no_side_channels, threads)
    sources, target = _compress.find_sources(inputs), Path(output)
    to_folder = target.is_dir() or output.endswith("/")
    if not to_folder and len(sources) > 1 and target.suffix.lower() == ".tpk":
        raise InputError(f"{len(sources)} recordings cannot share {target}: end with a folder")
    if not to_folder and not target.suffix:
        to_folder = sources != [Path(inputs[0])]
    if to_folder or len(sources) > 1:
        folder, outputs = target, _compress.name_outputs(sources, target)
    elif scheduler is not None:
        folder, outputs = target.parent, [target]
    else:
        with progress() as advance:
            outcome = _compress.compress_file(job, sources[0], target, force, advance)
        _tell(sources[0], target, outcome)
        return
    pairs, failures = list(zip(sources, outputs, strict=True)), 0
    results = _compress.compress_files(
        job, pairs, folder, force=force, jobs=jobs, scheduler=scheduler
    )
    with progress() as advance, closing(results):
        for done, (index, result) in enumerate(results, 1):
            if isinstance(result, _compress.CompressedFile):
                _tell(*pairs[index], result)
            else:
                failures += 1
                report_failure(sources[index], result.reason)
            advance(done / len(pairs), f"{done} of {len(pairs)} recordings")
    if failures:
        raise InputError(f"{failures} of {len(pairs)} recordings were not compressed: see above")


def _tell(source: Path, output: Path, outcome: "CompressedFile") -> None:
    facts = outcome.summary.as_json()
    line = f"{output}: {shape(facts['detectors'], facts['samples'])}, {cost(facts)}"
    if increase := facts["noise_increase"]:
        line += f", noise +{increase['median']:.2%}"
    for notice in outcome.notices:
        note(f"{source}: {notice}")
    print(one_line(line), flush=True)
