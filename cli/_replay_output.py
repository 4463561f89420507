"""`todpack replay` without --to: run every file, and print what was measured."""

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..formats.internal import Failure, atomic_output, check_distinct, check_output, run_each
from ..validation.internal import (
    COLUMNS,
    FileResult,
    ReplayConfig,
    ReplayResult,
    ReplaySummary,
    cells,
    replay_file,
    replay_page,
    require_report_extra,
)
from ._console import one_line, progress, report_failure, several_lines

# With more files than this, only their total gets a table.
_MOST_TABLES = 8


@dataclass(frozen=True)
class ReplayOutput:
    """The options that change what is shown, and not what is measured."""

    quota: float | None
    detectors: int | None
    json: bool
    report: Path | None
    force: bool


def replay_and_print(
    config: ReplayConfig, paths: list[Path], output: ReplayOutput, jobs: int, scheduler: str | None
) -> bool:
    """Returns whether every file could be replayed."""
    if output.report:
        require_report_extra()
        for path in paths:
            check_distinct(path, output.report)
        check_output(output.report, output.force)
    results = dict(sorted(_run(config, paths, jobs, scheduler), key=lambda pair: pair[0]))
    summary = ReplaySummary(
        files=[result for result in results.values() if isinstance(result, FileResult)],
        failures={
            str(paths[i]): result.reason
            for i, result in results.items()
            if isinstance(result, Failure)
        },
        quota=output.quota,
        detectors=output.detectors,
    )
    if output.json:
        print(json.dumps(summary.as_json(), indent=2), flush=True)
    elif summary.files:
        print(several_lines("\n".join(_text(summary))), flush=True)
    if output.report and summary.files:
        with atomic_output(output.report, output.force) as temporary, progress() as advance:
            advance(None, "drawing the report")
            temporary.write_text(replay_page(config, summary), encoding="utf-8")
        print(one_line(f"Wrote {output.report}"), file=sys.stderr)
    if summary.failures and len(paths) > 1:
        failed = f"{len(summary.failures)} of {len(paths)} files could not be replayed"
        print(f"todpack: error: {failed}", file=sys.stderr)
    return not summary.failures


def _run(
    config: ReplayConfig, paths: list[Path], jobs: int, scheduler: str | None
) -> Iterator[tuple[int, FileResult | Failure]]:
    done = 0
    with progress() as advance:

        def replay_here(path: Path) -> FileResult:
            def show(share: float | None) -> None:
                unknown = share is None and len(paths) == 1
                advance(None if unknown else (done + (share or 0)) / len(paths), str(path))

            show(0.0)
            return replay_file(config, path, show)

        is_here = scheduler is None and min(jobs, len(paths)) <= 1
        work = replay_here if is_here else partial(replay_file, config)
        for index, result in run_each(work, paths, jobs=jobs, scheduler=scheduler):
            done += 1
            advance(done / len(paths), f"{done} of {len(paths)} files")
            if isinstance(result, Failure):
                report_failure(paths[index], result.reason)
            yield index, result


def _text(summary: ReplaySummary) -> Iterator[str]:
    files = summary.files
    for file in files:
        if len(files) <= _MOST_TABLES:
            yield from (file.file, file.description, "", *_table(summary, file))
            yield from (*(f"Note: {notice}" for notice in file.notices), "")
        else:
            yield from (f"{file.file}: {notice}" for notice in file.notices)
    if len(files) > 1:
        yield from (f"All {len(files)} files", "", *_table(summary, summary.total), "")
    yield "Noise is its increase over live detectors' floors. M/s: million samples a second."
    if summary.verdict:
        yield from ("", str(summary.verdict))


def _table(summary: ReplaySummary, result: ReplayResult) -> Iterator[str]:
    header = [list(line) for line in zip(*COLUMNS, strict=True)]
    sections = [(title, list(map(cells, rows))) for title, rows in summary.sections(result)]
    every_row = header + [row for _, rows in sections for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*every_row, strict=True))
    for title, rows in [("", header), *sections]:
        if title:
            yield f"{title}:"
        for name, *figures in rows:
            yield " ".join([name.ljust(first), *map(str.rjust, figures, widths)])
    yield from ("", *summary.footnotes(result))
