"""What todpack's other packages may use of this one. It is not public, and may change."""

from .._audit import ReceiptAudit
from .._measures import median_and_p95
from .._replay import (
    COLUMNS,
    FileResult,
    ReplayConfig,
    ReplayResult,
    ReplaySummary,
    cells,
    replay_file,
    replay_page,
    settings_to_try,
)
from .._report import require_report_extra

__all__ = [
    "COLUMNS",
    "FileResult",
    "ReceiptAudit",
    "ReplayConfig",
    "ReplayResult",
    "ReplaySummary",
    "cells",
    "median_and_p95",
    "replay_file",
    "replay_page",
    "require_report_extra",
    "settings_to_try",
]
