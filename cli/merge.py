"""todpack merge"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from . import _options
from ._console import note, one_line, progress


def merge(
    kept: Annotated[
        Path, typer.Argument(metavar="KEPT", help="An uplink's --keep folder. It is only read.")
    ],
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="The ground may be running.")],
    band: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH",
            help="The uplink's --band, if it had one: the noise is then measured only there.",
        ),
    ] = None,
    as_json: _options.Json = False,
) -> None:
    """Upgrade an archive to exact from a kept copy, and report the noise that it really had.

    It may be interrupted and repeated. A lossy file is removed once the exact one is on the disk.
    """
    from ..codec import FormatError
    from ..formats.internal import counted, merge_kept
    from ..validation.internal import ReceiptAudit

    audit = ReceiptAudit(_options.codec_settings(None, False, None, False, band=band).band)
    with progress() as advance:
        result = merge_kept(kept, archive, audit.add, advance)
    fields = {
        "upgraded_samples": result.upgraded,
        "added_samples": result.added,
        "exact_already": result.were_exact,
        "removed_files": result.removed,
        "still_lossy": result.still_lossy,
        "streams": audit.as_json(),
        "faults": result.faults,
    }
    print(json.dumps(fields, indent=2) if as_json else "\n".join(map(one_line, _lines(fields))))
    if result.still_open:
        files = counted(len(result.still_open), "lossy file")
        note(
            f"the ground still has {files} open: readers skip them, and a later merge removes them"
        )
    for fault in result.faults:
        note(fault)
    if result.faults:
        raise FormatError(
            f"not all of {kept} could be merged: the archive keeps what it had there. "
            "Check the disk, or merge another copy"
        )


def _lines(fields: dict[str, Any]) -> Iterator[str]:
    from ..formats.internal import counted

    yield (
        f"{counted(fields['upgraded_samples'], 'sample')} made exact, "
        f"{fields['added_samples']:,} added, "
        f"{fields['exact_already']:,} were exact already; "
        f"{counted(fields['removed_files'], 'file')} removed"
    )
    for name, count in fields["still_lossy"].items():
        yield f"stream {name}: {counted(count, 'sample')} stay lossy, since this copy lacks them"
    for stream in fields["streams"]:
        yield ""
        share = f"{stream['measured_samples']:,} of the {stream['lossy_samples']:,} lossy samples"
        yield f"stream {stream['name']}: the noise increase in {share}"
        spreads = {"median": "median", "95th percentile": "p95"}
        rows = [
            (text, stream["measured"][key], stream["receipts"][key])
            for text, key in spreads.items()
        ]
        rows += [
            (f"worst: {one['name']}", one["measured"], one["receipt"]) for one in stream["worst"]
        ]
        width = max(len(text) for text, _, _ in rows)
        yield f"  {'':<{width}}  measured  receipts"
        yield from (f"  {text:<{width}}  {true:8.2%}  {stated:8.2%}" for text, true, stated in rows)
