"""Replay: what each codec setting would save on a recording, and what it would cost.

`run` reads a file in pieces (`round_trip`) and gives each to every one of the `contenders`.
`detector_totals` and `gain` measure what comes back, as sums that add over files (`results`).
`summary` and `report` show them.
"""

from .config import ReplayConfig, settings_to_try
from .report import replay_page
from .results import FileResult, ReplayResult
from .run import replay_file
from .summary import COLUMNS, ReplaySummary, cells

__all__ = [
    "COLUMNS",
    "FileResult",
    "ReplayConfig",
    "ReplayResult",
    "ReplaySummary",
    "cells",
    "replay_file",
    "replay_page",
    "settings_to_try",
]
