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
from ._common.messages import quote_names
from ._common.rates import parse_data_rate
from ._common.read_options import ReadOptions
from ._common.recording import slice_block
from ._common.times import format_time
from ._compress import CompressedFile, with_times_only
from ._parallel import Failure, run_each
from ._writers.export import export, output_format

__all__ = [
    "CompressedFile",
    "Failure",
    "ReadOptions",
    "StreamSummary",
    "append",
    "atomic_output",
    "check_distinct",
    "check_output",
    "detect",
    "export",
    "find_recordings",
    "format_time",
    "make_folder",
    "needs_extra",
    "output_format",
    "parse_data_rate",
    "parse_range",
    "quote_names",
    "remove_drafts",
    "run_each",
    "slice_block",
    "summarise",
    "summarise_recording",
    "sync",
    "time_window",
    "visible_files",
    "with_times_only",
    "write_whole",
]
