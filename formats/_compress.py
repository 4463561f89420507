"""Compressing recordings into .tpk files: one, or many at once."""

import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..codec import Encoder, InputError, Settings, Stream
from ..codec.internal import Attachment, attachment_stream, pack_attachment
from ._archive.index import spans_of
from ._archive.reader import Archive
from ._archive.summary import StreamSummary, summarise
from ._common.atomic import PARTIAL_PREFIX, atomic_output, check_distinct, check_output, publish
from ._common.detect import SUFFIXES, folder_format
from ._common.folders import find_recordings, passed_over
from ._common.g3_library import SCAN, TICKS
from ._common.messages import quote_names
from ._common.recording import Progress, Recording
from ._open import open as open_recording
from ._original.carry import carrying
from ._parallel import Failure, run_each


@dataclass(frozen=True)
class CompressOptions:
    settings: Settings
    read_options: Mapping[str, Any] = field(default_factory=dict)
    """Keywords of `formats.open`."""
    side_channels: bool = True
    threads: int = 1


@dataclass(frozen=True)
class CompressedFile:
    """What was written, as it read back, and what its user should be told."""

    summary: StreamSummary
    notices: list[str]


@dataclass(frozen=True)
class OutputPlan:
    pairs: list[tuple[Path, Path]]
    """Each recording, and the .tpk file to write for it."""
    folder: Path
    """Holds every output."""
    single_file: bool
    """The user named the one output, and not a folder."""
    notices: list[str]
    """What the folders hold besides."""


def compress_file(
    options: CompressOptions,
    source: Path,
    output: Path,
    *,
    force: bool,
    progress: Progress | None = None,
) -> CompressedFile:
    check_distinct(source, output)
    if output.name.lower().endswith(tuple(set(SUFFIXES) - {".tpk"})):
        raise InputError(f"{output} is named like a recording: end with OUT.tpk or a folder")
    check_output(output, force)
    with open_recording(source, **options.read_options) as recording:
        if recording.housekeeping and not options.settings.lossless:
            raise InputError(
                f"{quote_names(list(recording.housekeeping))} looks like times, pointing or "
                "flags, which are never quantised: keep it out of the signal, or use --lossless"
            )
        with atomic_output(output, force) as temporary:
            with temporary.open("wb") as file:
                _encode(options, recording, file, progress)
            # Reading it back tests every checksum before the file takes its name.
            [summary] = summarise(temporary)
            if summary.damage:
                raise OSError(f"{output} did not read back as it was written: check the disk")
    notices = recording.notices + summary.timeline.notices()
    if isinstance(recording, Archive):
        notices.append("its receipts are not carried over: noise added before is not counted")
        notices += ["nor are its attachments: keep it for --original"] * _has_attachments(recording)
    if recording.stream.rate is None:
        notices.append("the file states no rate, so none is recorded: --rate gives one")
    if over := summary.receipts.over_promise():
        notices.append(
            f"more noise than the codec promises, up to +{max(over.values()):.2%}, was added to "
            f"{len(over):,} of the detectors ({quote_names(list(over))}). Keep the original, and "
            f"{summary.receipts.remedy}"
        )
    return CompressedFile(summary, notices)


def _has_attachments(archive: Archive) -> bool:
    return any(any(spans_of(one.index(attached=True))) for one in archive._files.attached)


def with_times_only(stream: Stream) -> Stream:
    """Without the side channels, other than those that place its samples in time."""
    kept = {name: kind for name, kind in stream.channels.items() if name in ("time", TICKS, SCAN)}
    return replace(stream, channels=kept)


class AttachmentEncoder:
    """Turns attachments into the part that ends a .tpk file, and hands `write` its bytes."""

    def __init__(self, stream_name: str, write: Callable[[bytes], object]) -> None:
        self._encoder, self._write = Encoder(attachment_stream(stream_name), lossless=True), write
        self._place = 0

    def attach(self, name: str, data: bytes) -> None:
        packed = pack_attachment(Attachment(name, data), self._place)
        self._write(self._encoder.encode(np.frombuffer(packed, np.uint8)))
        self._place += len(packed)

    def finish(self) -> None:
        """Without attachments, there is no such part."""
        if self._place:
            self._write(self._encoder.finish())


def _encode(
    options: CompressOptions, recording: Recording, file: IO[bytes], progress: Progress | None
) -> None:
    """The attachments follow the samples, so they wait in a scratch file."""
    with tempfile.TemporaryFile(dir=Path(file.name).parent) as scratch:
        attachments = AttachmentEncoder(recording.stream.name, scratch.write)
        with carrying(recording, attachments.attach) if options.side_channels else nullcontext():
            encoder = _encode_samples(options, recording, file, progress)
        attachments.finish()
        file.write(encoder.finish(last=not scratch.tell()))
        scratch.seek(0)
        shutil.copyfileobj(scratch, file)


def _encode_samples(
    options: CompressOptions, recording: Recording, file: IO[bytes], progress: Progress | None
) -> Encoder:
    """Returns the last stream's encoder, which has yet to finish."""

    def begin(stream: Stream) -> tuple[Encoder, list[str]]:
        stream = stream if options.side_channels else with_times_only(stream)
        encoder = Encoder(stream, **asdict(options.settings), threads=options.threads)
        return encoder, list(stream.channels)

    stream, reached, done = recording.stream, 0, 0
    encoder, kept = begin(stream)
    for block in recording.chunks():
        if block.stream != stream or block.position < reached:
            file.write(encoder.finish(last=False))
            stream = block.stream
            encoder, kept = begin(stream)
        channels = {name: block.channels[name] for name in kept}
        file.write(encoder.encode(block.data, channels, position=block.position))
        reached = block.position + block.data.shape[1]
        done += block.data.shape[1]
        if progress:
            progress(done / recording.samples if recording.samples else None, recording.path.name)
    return encoder


def plan_outputs(inputs: list[str], output: str) -> OutputPlan:
    """Find the recordings among files, folders and globs, and name an output for each.

    `output` is a folder if it is one, if it ends with a slash, or if there are several recordings.
    So is a name without a suffix, unless the one recording was named directly.
    """
    (sources, notices), target = _find_sources(inputs), Path(output)
    for folder in (target.resolve(), *target.resolve().parents):
        if folder.is_dir() and folder_format(folder) == "Zarr":
            raise InputError(f"{target} would be in the Zarr store {folder}: write it elsewhere")
    to_folder = target.is_dir() or output.endswith("/")
    if not to_folder and len(sources) > 1 and target.suffix.lower() == ".tpk":
        raise InputError(f"{len(sources)} recordings cannot share {target}: end with a folder")
    if not to_folder and not target.suffix:
        to_folder = sources != [Path(inputs[0])]
    if to_folder or len(sources) > 1:
        pairs = list(zip(sources, _name_outputs(sources, target), strict=True))
        return OutputPlan(pairs, folder=target, single_file=False, notices=notices)
    return OutputPlan([(sources[0], target)], target.parent, single_file=True, notices=notices)


def _find_sources(arguments: list[str]) -> tuple[list[Path], list[str]]:
    """What is already compressed is taken only by name, not from a folder of recordings."""
    sources, others = [], []
    for argument in arguments:
        found = find_recordings([argument])
        fresh = [path for path in found.recordings if path.suffix.lower() != ".tpk"]
        sources += fresh or ([Path(argument)] if Path(argument).is_dir() else found.recordings)
        others += found.others
    return list(dict.fromkeys(sources)), passed_over(sorted(set(others) - set(sources)))


def _name_outputs(sources: list[Path], folder: Path) -> list[Path]:
    """The sources' own tree, below `folder`. Files that differ only by extension keep theirs."""
    if folder.exists() and (not folder.is_dir() or folder_format(folder)):
        raise InputError(f"{folder} cannot take several files: end with a folder to write them to")
    paths = [Path(os.path.normpath(source.absolute())) for source in sources]
    root = os.path.commonpath([path.parent for path in paths])
    full = [folder / path.relative_to(root) for path in paths]
    short = [path.with_name(_stem(path.name)) for path in full]
    taken = Counter(short) + Counter(set(full) - set(short))
    chosen = [one if taken[one] == 1 else two for one, two in zip(short, full, strict=True)]
    return [path.with_name(f"{path.name}.tpk") for path in chosen]


def _stem(name: str) -> str:
    suffix = next((suffix for suffix in SUFFIXES if name.lower().endswith(suffix)), "")
    return name[: len(name) - len(suffix)] or name


def compress_files(
    options: CompressOptions,
    plan: OutputPlan,
    *,
    force: bool,
    jobs: int,
    scheduler: str | None,
) -> Generator[tuple[int, CompressedFile | Failure], None, None]:
    """Yield (index in `plan.pairs`, what became of that pair) as each is done.

    Workers write into a hidden folder and only this process gives files their names, so a worker
    that dies leaves nothing behind, and its work can be done again.
    """
    pairs, folder = plan.pairs, plan.folder
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=folder.absolute()) as staging:
        # Workers of a cluster may run as another user of the same group.
        Path(staging).chmod(folder.stat().st_mode)
        tasks = {}
        for index, (source, output) in enumerate(pairs):
            try:
                check_distinct(source, output)
                if output.parent.exists():
                    check_output(output, force)
                tasks[index] = source.absolute(), Path(staging, f"{index}.tpk")
            except InputError as error:
                yield index, Failure(str(error))
        indices, work = list(tasks), partial(_stage, options)
        for place, result in run_each(work, list(tasks.values()), jobs=jobs, scheduler=scheduler):
            index = indices[place]
            try:
                if isinstance(result, CompressedFile):
                    pairs[index][1].parent.mkdir(parents=True, exist_ok=True)
                    publish(tasks[index][1], pairs[index][1], force)
            except (InputError, OSError) as error:
                result = Failure(str(error))
            yield index, result


def _stage(options: CompressOptions, task: tuple[Path, Path]) -> CompressedFile:
    source, staged = task
    return compress_file(options, source, staged, force=True)
