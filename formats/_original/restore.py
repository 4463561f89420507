"""`decompress --original`: which recordings are meant, and where each one goes."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import numpy as np

from ...codec import FormatError, InputError, TodpackError
from ...codec.internal import Attachment, damaged
from .._archive.attachments import StoredObservation, observations, users_attachments
from .._archive.catalogue import StreamFiles, check_compressed, chosen_window, one_stream
from .._archive.read_plan import Window
from .._archive.reader import whole_plan
from .._archive.summary import StreamSummary, summarise_files
from .._common.atomic import atomic_folder, atomic_output, check_distinct
from .._common.detect import SUFFIXES
from .._common.messages import counted, format_choices
from .._common.recording import Progress
from .._common.times import format_time
from .g3.put_together import G3_SUFFIXES, in_scan_order, put_frames_together, takes_samples
from .keepers import KEEPERS
from .observation import ObservationReader, Samples, incomplete
from .put_together import put_together, read_manifest

# Where a stream's own attachments go when recordings share the folder, and their list. No quoted
# name starts with "_".
_USERS_FOLDER, _INDEX = "_attachments", "_index.json"
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Restored:
    path: Path
    about: str
    notices: list[str] = field(default_factory=list)


def restore(
    path: Path,
    destination: str,
    *,
    stream: str | None,
    start: str | None,
    stop: str | None,
    force: bool,
    threads: int,
    progress: Progress,
) -> Iterator[Restored]:
    """Write each recording that has samples at these times, whole.

    `destination` is a folder if it is one, if it ends with a slash, or if there are several.
    """
    check_compressed(path)
    name, files = one_stream(path, stream)
    output, window = Path(destination), chosen_window(start, stop, [files])
    found, replaced = _without_replaced(observations(path, files, window))
    has_own = _has_own(files, window)
    if not (found or has_own):
        if window and (observations(path, files, None) or _has_own(files, None)):
            raise InputError(
                f"{path} has no recording at those times: `todpack info` shows its extent"
            )
        raise InputError(
            f"{path} holds only samples, without the rest of their file: drop --original, or "
            "compress the recording again without --no-side-channels"
        )
    if destination.endswith("/") and not output.is_dir():
        if output.exists():
            raise InputError(f"{output} is a file: name a folder, or drop the slash")
        output.mkdir(parents=True)
    if not found:
        yield from _write_users(files, window, output, force)
        return
    is_folder = output.is_dir() and not (len(found) == 1 and _names_one(output, found[0]))
    if len(found) > 1 and not is_folder:
        if output.suffix or output.exists():
            choices = format_choices("--start", {_when(path, one): one.name for one in found})
            raise InputError(
                f"stream {name!r} holds {len(found)} recordings: name a folder for them all, or "
                f"choose one with --start and --stop{choices}"
            )
        output.mkdir()
    names = _distinct(_file_name(one.name) for one in found)
    is_folder = is_folder or len(found) > 1
    failures = []
    for one, own_name in zip(found, names, strict=True):
        target = output / own_name if is_folder else output
        check_distinct(path, target)
        if path.resolve().is_relative_to(target.resolve()):
            raise InputError(f"{target} holds the input itself: name a new folder")
        try:
            restored = _restore_one(path, one, target, force, threads, progress)
        except FormatError as error:
            if len(found) == 1:
                raise
            failures.append(f"{one.name or 'one without a name'}: {error}")
            continue
        if one.name in replaced:
            restored.notices.append(f"{one.name} was also sent in part: that is passed over")
        if has_own and not is_folder:
            restored.notices.append("the stream has other attachments: name a folder to get them")
        yield restored
    if has_own and is_folder:
        yield from _write_users(files, window, output / _USERS_FOLDER, force)
    if failures:
        raise FormatError(
            f"{len(failures):,} of {len(found):,} recordings are not restored. {failures[0]}"
        )


def _has_own(files: StreamFiles, window: Window | None) -> bool:
    """Whether the stream has attachments of its user's, or has lost some."""
    told: list[str] = []
    return any(users_attachments(files, window, told, told)) or bool(told)


def _without_replaced(found: list[StoredObservation]) -> tuple[list[StoredObservation], set[str]]:
    """A sending that broke off gives way to a later one of the same name. Returns those names."""
    latest = {one.name: one for one in found}
    kept, replaced = [], set()
    for one in found:
        if one.fault or one is latest[one.name] or one.is_whole([]):
            kept.append(one)
        else:
            replaced.add(one.name)
    return kept, replaced


def _names_one(folder: Path, observation: StoredObservation) -> bool:
    """Whether an existing folder is the recording to replace, and not the place to put it."""
    marks = KEEPERS[observation.format].marks if observation.format in KEEPERS else ()
    return any((folder / mark).is_file() for mark in marks)


def _when(path: Path, observation: StoredObservation) -> str:
    start = summarise_files(path, "", StreamFiles(observation.samples, [])).timeline.start
    return "?" if start is None else format_time(start)


def _restore_one(
    path: Path,
    observation: StoredObservation,
    output: Path,
    force: bool,
    threads: int,
    progress: Progress,
) -> Restored:
    if observation.fault:
        raise FormatError(observation.fault)
    kind = observation.format
    if kind not in (*KEEPERS, "G3"):
        raise FormatError(f"{path} holds a recording in the format {kind!r}: upgrade todpack")
    _check_suffix(output, kind, G3_SUFFIXES if kind == "G3" else KEEPERS[kind].suffixes)
    plan = whole_plan(observation.samples)
    plan.check()
    summary = summarise_files(path, "", StreamFiles(observation.samples, []))
    mark = _mark(summary)
    pieces = in_scan_order(plan.pieces) if kind == "G3" else plan.pieces
    samples = Samples(
        (piece.decode(threads) for piece in pieces),
        lambda done: progress(done / plan.samples, output.name),
    )
    # A signal that travelled whole is exact, whatever became of its samples.
    if kind == "G3":
        with atomic_output(output, force) as temporary, _distrusting(path):
            mark = mark if mark and takes_samples(observation) else None
            notices = put_frames_together(observation, samples, mark, temporary)
        return Restored(output, _about(kind, summary, mark), notices)
    reader = ObservationReader(observation.contents())
    described = read_manifest(reader)
    is_filled = any(array.row is not None for scan in described.scans for array in scan.arrays)
    mark = mark if is_filled else None
    writing = atomic_output(output, force)
    if described.is_folder:
        writing = atomic_folder(output, force, KEEPERS[kind].marks)
    with writing as temporary, _distrusting(path):
        put_together(KEEPERS[kind], described, reader, samples, mark, temporary)
        if samples.peek() is not None:
            raise incomplete("there are more samples than it had")
    return Restored(output, _about(kind, summary, mark))


@contextmanager
def _distrusting(path: Path) -> Iterator[None]:
    """Attachments with sound checksums may still make no sense to a format's library."""
    try:
        yield
    except (TodpackError, MemoryError):
        raise
    except Exception as error:
        is_taken = isinstance(error, FileExistsError | NotADirectoryError)
        if isinstance(error, OSError) and error.errno and not is_taken:
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise FormatError(f"{path}: {damaged(f'its attachments make no file: {cause}')}") from error


def _check_suffix(output: Path, kind: str, own: tuple[str, ...]) -> None:
    name = output.name.lower()
    if name.endswith((*SUFFIXES, ".gz")) and not name.endswith(own):
        ending = f"end it with {own[0]}" if own else "name it without a suffix"
        raise InputError(f"the original is {kind}, unlike {output}: {ending}, or drop --original")


def _increases(summary: StreamSummary) -> list[float]:
    receipts = summary.receipts.by_detector()
    return [one["noise_increase"] or 0.0 for one in receipts if one["error"]]


def _about(kind: str, summary: StreamSummary, mark: str | None) -> str:
    return f"{kind}, noise +{np.median(_increases(summary)):.2%}" if mark else f"{kind}, exact"


def _mark(summary: StreamSummary) -> str | None:
    if not (increases := _increases(summary)):
        return None
    codecs = ", ".join(dict.fromkeys(label for label, _ in summary.codecs))
    return (
        f"Lossy: compressed by todpack ({codecs}). The detectors' noise rose by "
        f"{np.median(increases):.2%} at the median, and by {max(increases):.2%} at worst."
    )


def _file_name(name: str) -> str:
    """A name from a .tpk file, made harmless: it stays in its folder, and is not hidden."""
    safe = "".join(
        c if c.isalnum() or c in " ._-+,=@()" else quote(c, safe="", errors="surrogatepass")
        for c in name
    )
    safe = f"%{ord(safe[0]):02X}{safe[1:]}" if safe.startswith((".", "_", "-")) else safe or "%"
    if len(safe.encode()) > _LONGEST_NAME:
        safe = f"{safe[:40]}={hashlib.sha256(safe.encode()).hexdigest()[:12]}"
    return safe


def _distinct(names: Iterable[str]) -> list[str]:
    taken: dict[str, None] = {}
    for name in names:
        (stem, dot, suffixes), copy = name.partition("."), 1
        while name in taken:
            copy += 1
            name = f"{stem}~{copy}{dot}{suffixes}"
        taken[name] = None
    return list(taken)


def _write_users(
    files: StreamFiles, window: Window | None, output: Path, force: bool
) -> Iterator[Restored]:
    """A file for each name, with its attachments end to end, and a list of where each lies."""
    index = []
    losses: list[str] = []
    notices: list[str] = []
    with atomic_folder(output, force, marks=(_INDEX,)) as folder:
        folder.mkdir()
        for attachment in users_attachments(files, window, losses, notices):
            index.append(_append(folder, attachment))
        (folder / _INDEX).write_text(json.dumps(index, indent=1))
    yield Restored(output, counted(len(index), "attachment"), notices)
    if losses:
        raise FormatError(f"{losses[0]}. The rest is in {output}: for all, use another copy")


def _append(folder: Path, attachment: Attachment) -> dict[str, object]:
    with (folder / _file_name(attachment.name)).open("ab") as file:
        offset = file.tell()
        file.write(attachment.data)
    return {
        "name": attachment.name,
        "position": attachment.position,
        "time": attachment.time,
        "file": _file_name(attachment.name),
        "offset": offset,
        "size": len(attachment.data),
    }
