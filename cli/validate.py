"""todpack validate"""

import os
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from ._console import progress
from ._options import Force, Json


def validate(
    preset: Annotated[
        str, typer.Option(metavar="NAME", help="quick: 16 deg². paper: the paper's 600 deg².")
    ] = "quick",
    nside: Annotated[
        int | None, typer.Option(metavar="N", help="HEALPix resolution. Default: 4096.")
    ] = None,
    area: Annotated[
        float | None, typer.Option(metavar="DEG2", help="The patch's area, in square degrees.")
    ] = None,
    hits: Annotated[
        int | None,
        typer.Option(metavar="N", help="Hits a pixel in the streamed maps. Default: 800."),
    ] = None,
    max_noise: Annotated[
        str, typer.Option(metavar="1%", help="The budget of the noise-budget codec under test.")
    ] = "1%",
    seed: Annotated[int, typer.Option(metavar="N", help="Decides the sky and the noise.")] = 0,
    json: Json = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Write maps, spectra and tables.")
    ] = None,
    force: Force = False,
) -> None:
    """Test the codecs on simulated observations, in maps and spectra.

    Exits with 1 if any check is outside its tolerance.
    """
    # The work is already spread over the cores, where idle BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from ..codec.internal import parse_noise
    from ..formats.internal import atomic_output
    from ..validation.internal import require_report_extra, sky

    budget = parse_noise(max_noise)
    config = sky.make_config(preset, nside=nside, area=area, hits=hits, max_noise=budget, seed=seed)
    if report:
        require_report_extra()
    # Entered first, so that a report that cannot be written is refused before the work.
    with atomic_output(report, force) if report else nullcontext() as page:
        with progress() as advance:
            results = sky.run_checks(config, advance)
        if json:
            print(sky.as_json(config, results))
        else:
            sky.print_tables(config, results)
        if page:
            page.write_text(sky.as_page(config, results), encoding="utf-8")
    if not results.passed:
        raise typer.Exit(1)
