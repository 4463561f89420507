"""What todpack's other packages may use of this one. It is not public, and may change."""

from ._archive.selection import parse_range, time_window
from ._archive.summary import StreamSummary, summarise, summarise_recording
from ._common.atomic import (
    append,
    atomic_output,
    check_distinct,
    check_output,
    make_folder,
    remove_drafts,
    sync,
    write_whole,
)
from ._common.detect import detect, find_recordings, visible_files
from ._common.extras import needs_extra
from ._common.rates import parse_data_rate
from ._common.read_options import Request, some
from ._common.recording import cut
from ._common.times import format_time
from ._compress import Outcome, with_times_only
from ._parallel import Failure, run_each
from ._writers.export import export, output_format

__all__ = [
    "Failure",
    "Outcome",
    "Request",
    "StreamSummary",
    "append",
    "atomic_output",
    "check_distinct",
    "check_output",
    "cut",
    "detect",
    "export",
    "find_recordings",
    "format_time",
    "make_folder",
    "needs_extra",
    "output_format",
    "parse_data_rate",
    "parse_range",
    "remove_drafts",
    "run_each",
    "some",
    "summarise",
    "summarise_recording",
    "sync",
    "time_window",
    "visible_files",
    "with_times_only",
    "write_whole",
]
