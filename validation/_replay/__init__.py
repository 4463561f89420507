"""Replay: what each codec setting would save on a recording, and what it would cost."""

from .quota import parse_quota
from .report import replay_page
from .results import FileOutcome, Outcome
from .run import Plan, replay_file
from .summary import COLUMNS, Summary, cells

__all__ = [
    "COLUMNS",
    "FileOutcome",
    "Outcome",
    "Plan",
    "Summary",
    "cells",
    "parse_quota",
    "replay_file",
    "replay_page",
]
