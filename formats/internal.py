"""What todpack's other packages may use of this one. It is not public, and may change."""

from ._archive.attachments import END, observation_of
from ._archive.catalogue import first_time
from ._archive.holdings import Holdings
from ._archive.kept import KeptSpan, chosen_ranges, chosen_rows, kept_files, kept_spans
from ._archive.layout import (
    GROUND_MARK,
    KEPT_MARK,
    OPEN_FILES,
    STATUS_FILE,
    RunFile,
    all_run_files,
    check_archive,
    folder_name,
    has_runs,
    holds_attachments,
    run_file,
    run_files,
    run_folders,
)
from ._archive.merge import merge_kept
from ._archive.outlines import OBSERVATION
from ._archive.recode import narrowed_stream, recoded
from ._archive.selection import parse_range, time_window
from ._archive.summary import StreamSummary, summarise, summarise_recording
from ._common.atomic import (
    append,
    atomic_output,
    check_distinct,
    check_output,
    make_folder,
    make_top_folder,
    remove_drafts,
    sync,
    write_whole,
)
from ._common.detect import detect
from ._common.extras import needs_extra
from ._common.folders import find_recordings, passed_over, strays_in_archive
from ._common.gaps import reach_of
from ._common.messages import counted, printable, quote_names
from ._common.rates import parse_data_rate, parse_quota
from ._common.read_options import ReadOptions
from ._common.recording import slice_block
from ._common.times import LAST_DATE, format_time
from ._compress import (
    AttachmentEncoder,
    CompressedFile,
    CompressOptions,
    compress_file,
    compress_files,
    plan_outputs,
    with_times_only,
)
from ._original.carry import carrying
from ._original.restore import restore
from ._parallel import Failure, run_each
from ._writers.export import export, output_format

__all__ = [  # noqa: RUF022
    # Finding and reading recordings
    "ReadOptions",
    "detect",
    "find_recordings",
    "passed_over",
    "slice_block",
    "strays_in_archive",
    "with_times_only",
    # The compress command
    "CompressOptions",
    "CompressedFile",
    "compress_file",
    "compress_files",
    "plan_outputs",
    # The decompress and info commands
    "StreamSummary",
    "export",
    "output_format",
    "parse_range",
    "summarise",
    "summarise_recording",
    "time_window",
    # Whole recordings, as samples and attachments
    "END",
    "AttachmentEncoder",
    "OBSERVATION",
    "carrying",
    "observation_of",
    "restore",
    # An archive's files, and the exact copy that an uplink keeps
    "GROUND_MARK",
    "KEPT_MARK",
    "OPEN_FILES",
    "STATUS_FILE",
    "Holdings",
    "KeptSpan",
    "RunFile",
    "all_run_files",
    "check_archive",
    "chosen_ranges",
    "chosen_rows",
    "first_time",
    "folder_name",
    "has_runs",
    "holds_attachments",
    "kept_files",
    "kept_spans",
    "merge_kept",
    "narrowed_stream",
    "reach_of",
    "recoded",
    "run_file",
    "run_files",
    "run_folders",
    # Many files at once
    "Failure",
    "run_each",
    # A user's output, whole or not at all
    "atomic_output",
    "check_distinct",
    "check_output",
    # A daemon's files, safe from a power cut
    "append",
    "make_folder",
    "make_top_folder",
    "remove_drafts",
    "sync",
    "write_whole",
    # Text from and to the user
    "LAST_DATE",
    "counted",
    "format_time",
    "needs_extra",
    "parse_data_rate",
    "parse_quota",
    "printable",
    "quote_names",
]
