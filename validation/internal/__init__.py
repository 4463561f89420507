"""What todpack's other packages may use of this one. It is not public, and may change."""

from .._measures import median_and_p95
from .._replay import (
    COLUMNS,
    FileOutcome,
    Outcome,
    Plan,
    Summary,
    cells,
    parse_quota,
    replay_file,
    replay_page,
)
from .._report import require_report_extra

__all__ = [
    "COLUMNS",
    "FileOutcome",
    "Outcome",
    "Plan",
    "Summary",
    "cells",
    "median_and_p95",
    "parse_quota",
    "replay_file",
    "replay_page",
    "require_report_extra",
]
