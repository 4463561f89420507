"""Replay: what each codec setting would save on a recording, and what it would cost."""

from ._measure import Plan, replay_file
from ._outcome import FileOutcome, Outcome
from ._page import replay_page
from ._quota import parse_quota
from ._summary import COLUMNS, Summary, cells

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
