"""Answers requests from the kept copy, into a lane of its own.

    SPOOL/answers/state        the lane's head and tail, and how far each answer has come
    SPOOL/answers/requests/ID  a request, and once it has ended its answer
    SPOOL/answers/outbox/      the lane

As in the spool, one atomic write of the state both adds a span to the lane and moves its answer
on. The kept disk is read only on a thread, since it may hang.
"""

import logging
import secrets
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import TypeVar

from pydantic import BaseModel, Field, ValidationError

from ....codec import Settings, Stream
from ....codec.internal import SpanEncoder, pack_end, pack_note
from ....formats.internal import (
    counted,
    format_time,
    make_folder,
    narrowed_stream,
    printable,
    recoded,
    sync,
)
from ..._common.state_files import load_state, save_state
from ..._daemon.status import RequestStatus
from ..._protocol.requests import (
    ANSWER_LANE,
    CANCELLED,
    NO_SUCH,
    Answer,
    Moment,
    Request,
    as_answer,
    describe,
)
from ..._protocol.runs import new_run_name, owner_name
from ..jobs import JobRunner
from ..lanes import Lane
from ..outbox import Outbox, OutboxState
from ..spool import Spool
from .kept_copy import KeptCopy
from .pieces import KeptPiece, Place, Shortfall, pieces_of

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# Round figures. This many requests take turns, so that a small one does not wait for a season.
_AT_ONCE = 8
_MOST_WAITING = 1000
_MOST_ENDED = 200
_WAIT_SECONDS = 0.002


class _AnswerProgress(BaseModel):
    place: Place | None = None  # of the last piece that was sent
    spans: int = 0
    reasons: list[str] = []


class _AnswerState(OutboxState):
    secret: str = Field(default_factory=lambda: secrets.token_hex(16), pattern="^[0-9a-f]{32}$")
    progress: dict[str, _AnswerProgress] = Field(default_factory=dict)


class _Taken(BaseModel):
    request: Request
    number: int
    time: Moment
    answer: Answer | None = None


class _KeptError(Exception):
    """The kept copy failed, and not the spool."""


class Answerer:
    """`most` bounds the bytes that wait in the lane. `settings_for` gives a stream's live codec."""

    def __init__(
        self, spool: Spool, kept_copy: KeptCopy, settings_for: Callable[[str], Settings], most: int
    ) -> None:
        self._folder = spool.folder / ANSWER_LANE
        self._spool_id, self._kept_copy = spool.id, kept_copy
        self._settings_for, self._most = settings_for, most
        try:
            self._state, was_saved = (
                _AnswerState.model_validate(load_state(self._folder / "state")),
                True,
            )
        except ValidationError:
            self._state, was_saved = _AnswerState(), False
        outbox = Outbox.recovered(
            self._folder / "outbox", spool.aside, spool.segment_size, self._state, was_saved
        )
        self.lane = Lane(ANSWER_LANE, outbox)
        found = []
        for path in (self._folder / "requests").glob("[!.]*"):
            with suppress(ValidationError):
                found.append(_Taken.model_validate(load_state(path)))
        self._taken = {one.request.id: one for one in sorted(found, key=lambda one: one.number)}
        self._finder = ThreadPoolExecutor(1)  # Finding a piece can take minutes.
        self._pieces: dict[str, Iterator[KeptPiece | Shortfall]] = {}
        self._encoders: dict[str, tuple[Stream, int, SpanEncoder]] = {}
        self._repeats: set[str] = set()
        self._jobs = JobRunner()
        self._needs_roll_back, self._is_saved = True, False
        self._turn = 0
        # Before the first span, whose part brings the secret. A failure shows at the next try.
        with suppress(OSError):
            self.get_ready()

    @property
    def secret(self) -> str:
        """It is empty until it is saved."""
        return self._state.secret if self._is_saved else ""

    @property
    def bytes_to_come(self) -> float:
        """What has yet to be sent, which is not known while the lane holds all that it may."""
        return float("inf") if self.lane.backlog >= self._most else self.lane.backlog

    def take(self, request: Request) -> bool:
        """Returns whether the request is safe here. One that has ended gets its last note again."""
        if known := self._taken.get(request.id):
            if known.answer and not self.lane.backlog:
                self._repeats.add(request.id)
            elif request.cancel and not (known.answer or known.request.cancel):
                self._file(known.model_copy(update={"request": request}))
            return True
        if len(self._waiting()) >= _MOST_WAITING:
            return False
        number = max((one.number for one in self._taken.values()), default=0) + 1
        self._file(_Taken(request=request, number=number, time=time.time()))
        log.info("request %s asks for %s", request.id, printable(describe(request)))
        return True

    def statuses(self) -> list[RequestStatus]:
        return [
            RequestStatus(
                id=one.request.id,
                made=one.time,
                wanted=printable(describe(one.request)),
                state="waiting" if not one.answer else "done" if one.answer.spans else "impossible",
                reason=one.answer.reason if one.answer else "",
            )
            for one in self._taken.values()
        ]

    def get_ready(self) -> None:
        if self._needs_roll_back:
            self._roll_back()

    def work(self, seconds: float, may_begin: bool) -> bool:
        """Answer for about this long. Returns whether there is more to do."""
        deadline = time.monotonic() + seconds
        try:
            self.get_ready()
            return self._jobs.run(deadline, lambda: self._next_job() if may_begin else None)
        except OSError:
            self._jobs.abandon()
            self._needs_roll_back = True
            self._pieces.clear()
            raise

    def save(self) -> None:
        self._save(self.lane.outbox.head, self._state.progress)

    def _waiting(self) -> list[_Taken]:
        return [one for one in self._taken.values() if not one.answer]

    def _next_job(self) -> Iterator[None] | None:
        while self._repeats:
            if (ended := self._taken.get(self._repeats.pop())) and ended.answer:
                self._send_answer(ended.answer)
        for taken in self._waiting():
            if taken.request.cancel:
                progress = self._state.progress.get(taken.request.id, _AnswerProgress())
                self._end(taken, progress.model_copy(update={"reasons": [CANCELLED]}))
        waiting = self._waiting()[:_AT_ONCE]
        if not waiting or self.lane.backlog >= self._most or not self._kept_copy.is_usable:
            return None
        self._turn += 1
        return self._go_on(waiting[self._turn % len(waiting)])

    def _go_on(self, taken: _Taken) -> Iterator[None]:
        """Send one more piece, or else the note that ends the answer."""
        request = taken.request
        progress = self._state.progress.setdefault(request.id, _AnswerProgress())
        if request.id not in self._pieces:
            self._pieces[request.id] = _after(
                progress.place, pieces_of(self._kept_copy.folder, request)
            )
        try:
            piece = yield from _on_thread(
                self._finder, lambda: next(self._pieces[request.id], None)
            )
            if isinstance(piece, KeptPiece):
                yield from self._send_piece(request, piece, progress)
                return
        except _KeptError as error:
            self._roll_back()
            piece = Shortfall(f"a part of the kept copy cannot be read ({error})"[:200])
        if piece is None:
            self._end(taken, progress)
        elif piece.reason not in progress.reasons:
            progress.reasons = [*progress.reasons, piece.reason][:3]

    def _send_piece(
        self, request: Request, piece: KeptPiece, progress: _AnswerProgress
    ) -> Iterator[None]:
        outbox, span = self.lane.outbox, piece.kept.span
        is_whole = len(piece.rows) == span.stream.detectors
        source, length, encoder = self._encoders.get(request.id, (None, 0, None))
        # An encoder's running windows serve the spans that follow, if its frames can hold them.
        if encoder is None or source != span.stream or length < span.samples:
            stream = span.stream if is_whole else narrowed_stream(span.stream, piece.rows)
            encoder = SpanEncoder(as_answer(stream, request.id, is_whole), span.samples)
            self._encoders[request.id] = span.stream, span.samples, encoder
        settings = self._settings(request, span.stream)
        frames = recoded(piece.kept, piece.start, piece.stop, piece.rows, encoder, settings)
        notes = piece.kept.notes if piece.start == span.position else []
        for record in (encoder.stream.to_record(), *map(pack_note, notes)):
            outbox.write(record)
        count = 0
        while frame := (yield from _on_thread(self._kept_copy.thread, lambda: next(frames, None))):
            outbox.write(frame)
            count += 1
        outbox.write(pack_end(count, last=False))
        moved = progress.model_copy(update={"place": piece.place, "spans": progress.spans + 1})
        self._commit({**self._state.progress, request.id: moved})

    def _settings(self, request: Request, stream: Stream) -> Settings:
        live = self._settings_for(owner_name(stream))
        must_be_exact = live.lossless or stream.attached_to is not None
        if must_be_exact or not (request.parts or request.max_noise):
            return Settings(lossless=True)
        if request.parts:
            return live
        return Settings(max_noise=request.max_noise, window=live.window, band=live.band)

    def _end(self, taken: _Taken, progress: _AnswerProgress) -> None:
        request, reasons, since = taken.request, progress.reasons, self._kept_copy.since
        if not (progress.spans or reasons):
            reasons = [f"{NO_SUCH} samples"]
        is_too_early = since is not None and request.start is not None and request.start < since - 1
        if since is not None and (reasons or is_too_early) and not request.cancel:
            reasons = [*reasons, f"the copy reaches back to {format_time(since)}"]
        answer = Answer(
            request=request.id,
            spool=self._spool_id,
            spans=progress.spans,
            reason="; ".join(reasons),
        )
        self._send_answer(answer)
        self._file(taken.model_copy(update={"answer": answer}))
        spans = counted(answer.spans, "span")
        log.info("request %s is answered with %s. %s", request.id, spans, answer.reason)
        for held in (self._state.progress, self._pieces, self._encoders):
            held.pop(request.id, None)
        for old in [one for one in self._taken.values() if one.answer][:-_MOST_ENDED]:
            (self._folder / "requests" / old.request.id).unlink(missing_ok=True)
            del self._taken[old.request.id]

    def _send_answer(self, answer: Answer) -> None:
        # A part must begin with a description.
        nothing = Stream(1, "uint8", "answer", run=new_run_name(None))
        for record in (
            nothing.to_record(),
            pack_note(answer.model_dump()),
            pack_end(0, last=False),
        ):
            self.lane.outbox.write(record)
        self._commit(self._state.progress)

    def _file(self, taken: _Taken) -> None:
        folder = make_folder(self._folder / "requests")
        sync(self._folder)
        save_state(folder / taken.request.id, taken.model_dump(exclude_defaults=True))
        self._taken[taken.request.id] = taken

    def _commit(self, progress: dict[str, _AnswerProgress]) -> None:
        self._save(self.lane.outbox.sync(), progress)
        self._state.progress = progress
        self.lane.outbox.commit()

    def _roll_back(self) -> None:
        # A failed commit may have reached the disk, so the state goes back before the lane does.
        self._needs_roll_back = True
        self.save()
        self.lane.outbox.roll_back()
        self._needs_roll_back, self._is_saved = False, True

    def _save(self, head: tuple[int, int], progress: dict[str, _AnswerProgress]) -> None:
        now = {"head": head, "tail": self.lane.outbox.tail, "progress": progress}
        make_folder(self._folder)
        if not self._is_saved:
            sync(self._folder.parent)
        save_state(self._folder / "state", self._state.model_copy(update=now).model_dump())


def _after(
    place: Place | None, pieces: Iterator[KeptPiece | Shortfall]
) -> Iterator[KeptPiece | Shortfall]:
    return (
        one for one in pieces if not (place and isinstance(one, KeptPiece) and one.place <= place)
    )


def _on_thread(
    thread: ThreadPoolExecutor, task: Callable[[], Result]
) -> Generator[None, None, Result]:
    future = thread.submit(task)
    yield
    while not wait([future], _WAIT_SECONDS).done:
        yield
    if error := future.exception():
        raise _KeptError(getattr(error, "cause", None) or error)
    return future.result()
