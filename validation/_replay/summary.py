"""The whole result of a replay, and its form as JSON and as the cells of a table."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

from .._report import number, percent
from .quota import QuotaVerdict, volume
from .results import FileResult, ReplayResult, TableRow, total

# Each column's heading, on two lines.
COLUMNS = (
    ("", "codec"),
    ("bits a", "sample"),
    ("ratio", "to raw"),
    ("ratio", "to file"),
    ("noise", "median"),
    ("noise", "95%"),
    ("", "gain"),
    ("encode", "M/s"),
    ("decode", "M/s"),
    ("GB a", "day"),
)


@dataclass(frozen=True)
class ReplaySummary:
    """`failures` gives each file's error. `quota` is in GB a day, for `detectors` if given."""

    files: list[FileResult]
    failures: dict[str, str]
    quota: float | None = None
    detectors: int | None = None

    @cached_property
    def total(self) -> ReplayResult:
        return total(self.files)

    @cached_property
    def verdict(self) -> QuotaVerdict | None:
        if self.quota is None or not self.files:
            return None
        return QuotaVerdict.of(self.total.figures(self.detectors), self.quota, self.detectors)

    def as_json(self) -> Any:
        verdict = self.verdict
        return _without_nan(
            {
                "files": [self._file_json(file) for file in self.files],
                "failed": [{"file": file, "error": why} for file, why in self.failures.items()],
                "total": self._result_json(self.total) if self.files else None,
                "scaled_to_detectors": self.detectors,
                "quota": verdict
                and {"gb_per_day": self.quota, "best": verdict.best and verdict.best.codec},
            }
        )

    def _file_json(self, file: FileResult) -> dict[str, Any]:
        keys = ("file", "format", "signal", "detectors", "live_detectors", "samples", "rate")
        described = {key: getattr(file, key) for key in keys}
        median, low = file.floor_over_white or (None, None)
        described |= {"floor_over_white_median": median, "floor_over_white_p5": low}
        return described | {"notices": file.notices} | self._result_json(file)

    def _result_json(self, result: ReplayResult) -> dict[str, Any]:
        totals = result.totals
        return {
            "seconds": totals.seconds,
            "raw_bytes": totals.raw_bytes,
            "file_bytes": totals.file_bytes,
            "side_channel_bytes": totals.side_bytes,
            "attachment_bytes": totals.attachment_bytes,
            "codecs": [asdict(row) for row in result.figures(self.detectors)],
        }

    def sections(self, result: ReplayResult) -> list[tuple[str, list[TableRow]]]:
        """A table's rows under their headings: todpack's own first, then each group of peers."""
        return [
            (title, list(rows)) for title, rows in groupby(result.figures(self.detectors), _title)
        ]

    def footnotes(self, result: ReplayResult) -> list[str]:
        notes = []
        if isinstance(result, FileResult) and result.floor_over_white:
            median, low = result.floor_over_white
            notes.append(
                f"The noise floor is {median:.2f} of the white level at the median, and {low:.2f} "
                "at the 5th percentile."
            )
        if size := result.totals.side_bytes:
            notes.append(
                f"Every row includes {result.bits_a_sample(size):.3f} bits a sample for side "
                "channels, which are kept exactly."
            )
        if size := result.totals.attachment_bytes:
            notes.append(
                f"Every row includes {result.bits_a_sample(size):.3f} bits a sample for "
                "attachments: the rest of the file, for `decompress --original`."
            )
        if self.detectors:
            notes.append(f"GB a day is scaled to {self.detectors:,} live detectors.")
        return notes


def cells(row: TableRow) -> list[str]:
    return [
        row.codec,
        number(row.bits_per_sample, ".3f"),
        number(row.ratio_to_raw, ",.2f"),
        number(row.ratio_to_file, ",.2f"),
        *map(noise_text, (row.noise_increase_median, row.noise_increase_p95)),
        _gain_text(row),
        number(row.encode_samples_per_second / 1e6, ",.0f"),
        number(row.decode_samples_per_second / 1e6, ",.0f"),
        volume(row.gb_per_day),
    ]


def noise_text(increase: float) -> str:
    if increase > 1e4:
        return f"{100 * increase:.0e}%"
    return percent(increase, 2 if increase < 1 else 0)


def _gain_text(row: TableRow) -> str:
    # Under an error far above the white level, a weak signal cannot be measured at all.
    if not row.gain_uncertainty < 0.5:
        return "–"
    spread = math.ceil(1000 * row.gain_uncertainty) / 1000
    return f"{row.gain:.3f}" + (f"±{spread:.3f}" if spread else "")


def _title(row: TableRow) -> str:
    if row.matched_to:
        return f"Others, at the noise of {row.matched_to}"
    return "Others, lossless" if row.peer else ""


def _without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity. Unknown becomes null; an infinite loss stays a huge number."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else math.copysign(1e308, value)
    return value
