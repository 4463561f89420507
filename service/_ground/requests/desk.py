"""Follows each request until its answer is in the archive.

An answer's last note says how many spans it had. Only when all of them are stored is the request
done. If some were damaged on the way, it is made again under a new id.
"""

import logging
import time
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path

from ....codec import TodpackError
from ....formats.internal import Holdings, all_run_files, counted, printable
from ..._daemon.config import GroundConfig
from ..._daemon.memory import names_to_forget
from ..._daemon.status import RequestStatus
from ..._protocol.link_messages import LinkProbe
from ..._protocol.requests import (
    CANCELLED,
    NO_SUCH,
    Answer,
    PartRange,
    Request,
    answer_mark,
    describe,
)
from ..._protocol.span_parser import Parsed, ReceivedSpan
from ..losses import Losses
from ..salvage import is_sound
from ..uplink_watch import UplinkWatch
from .offers import Offers
from .parts import PartLedger
from .records import RequestRecord, new_id, read_records, statuses_of

log = logging.getLogger(__name__)

# Uplinks connect within a second or two of each other.
_GATHERING_SECONDS = 3
# How often to look for holes that a merge has filled.
_REFILL_SECONDS = 10
_MOST_TRIES = 3
_MOST_WAITING, _MOST_ENDED = 1000, 200
# A small archive is checked within one turn of the daemon.
_CHECK_SECONDS = 0.02


class RequestDesk:
    """`find_refilled` is called whenever upgrades may have filled the archive's holes."""

    def __init__(
        self,
        config: GroundConfig,
        uplinks: UplinkWatch,
        losses: Losses,
        find_refilled: Callable[[], None],
    ) -> None:
        self._archive, self._file_patience = config.archive, config.silent_after
        self._uplinks, self._losses, self._find_refilled = uplinks, losses, find_refilled
        self._parts = PartLedger(config.archive)
        self._offers = Offers(uplinks, config.inbox)
        self._records = {record.id: record for record in read_records(config.archive)}
        self._unsaved: set[str] = set()
        # By request: the run and position of each span that is stored.
        self._arrived: dict[str, set[tuple[str, int]]] = {}
        self._count_earlier_spans()
        # By request: how many answers it had when the archive was checked, and what that showed.
        self._checks: dict[str, tuple[int, Future[str]]] = {}
        self._checker = ThreadPoolExecutor(1)
        # By record, when it was first found that nobody keeps a copy, and an uplink heard since.
        self._doubted: dict[str, tuple[float, float | None]] = {}
        self._refilled_at = -float("inf")

    @property
    def is_asking_again(self) -> bool:
        return any(record.request.parts for record in self._waiting())

    def statuses(self) -> list[RequestStatus]:
        return statuses_of(self._records.values())

    def hear(self, probe: LinkProbe) -> None:
        if probe.spool and probe.parts and probe.stored == probe.end:
            self._parts.expect(probe.spool, probe.lane, probe.parts, not self._losses.state.wiped)

    def in_ack(self, probe: LinkProbe) -> list[str]:
        return self._offers.in_ack(probe, self._waiting())

    def take(self, item: Parsed, file: str) -> None:
        """Call once it is stored, with any drop file's name. After an OSError, call again."""
        if isinstance(item, Answer):
            self._take_answer(item, file)
            return
        span = item if isinstance(item, ReceivedSpan) and is_sound(item) else None
        if span and (mark := answer_mark(span.stream)) and mark[1] in self._arrived:
            self._arrived[mark[1]].add((span.stream.run, span.position))
        if part := item.part:
            self._parts.expect(part.spool, part.lane, part.number - 1, not self._losses.state.wiped)
            self._parts.expect(part.spool, part.lane, part.number, False)
            if span:
                own = {"first": part.number, "last": part.number}
                self._parts.settle(PartRange(spool=part.spool, lane=part.lane, **own))
        if file and self._offers.files and span and not answer_mark(span.stream):
            self._offers.files.learn(file, span.part)

    def tend(self, is_last: bool) -> None:
        while self._uplinks.retired:
            spool = self._uplinks.retired.pop()
            if self._offers.files:
                self._offers.files.forget(spool)
        for record in read_records(self._archive, known=self._records):
            self._add(record)
        for name in names_to_forget(self._archive, "request"):
            if name in self._records and self._records[name].state == "waiting":
                self._cancel(self._records[name])
        waiting = self._waiting()
        asked = [record.request.parts for record in waiting if record.request.parts]
        for parts in list(self._parts.due(asked))[: max(0, _MOST_WAITING - len(waiting))]:
            request = Request(id=new_id(), parts=parts)
            self._add(RequestRecord(id=request.id, request=request, wanted=describe(request)))
            self._unsaved.add(request.id)
        for record in self._waiting():
            self._judge(record)
        if time.monotonic() - self._refilled_at > _REFILL_SECONDS:
            self._refilled_at = time.monotonic()
            self._find_refilled()
        self._parts.memory.save_if_due(is_last)
        for old in [one for one in self._in_order() if one.state != "waiting"][:-_MOST_ENDED]:
            self._delete(old)
        self._save()

    def save_again(self) -> None:
        """After a wipe. What had come for a request may be gone too."""
        self._parts.memory.has_news = True
        self._unsaved.update(self._records)
        for spans in self._arrived.values():
            spans.clear()

    def _in_order(self) -> list[RequestRecord]:
        return sorted(self._records.values(), key=lambda record: record.made)

    def _waiting(self) -> list[RequestRecord]:
        return [record for record in self._in_order() if record.state == "waiting"]

    def _count_earlier_spans(self) -> None:
        self._arrived = {record.request.id: set() for record in self._waiting()}
        for name in all_run_files(self._archive) if self._arrived else ():
            if name.tag in self._arrived:
                self._arrived[name.tag].add((name.run, name.position))

    def _add(self, record: RequestRecord) -> None:
        self._records[record.id], self._arrived[record.request.id] = record, set()
        log.info("request %s asks for %s", record.id, printable(record.wanted))

    def _take_answer(self, answer: Answer, file: str) -> None:
        """A link brings the spans before their note. Files may come in any order."""
        for record in self._waiting():
            if record.request.id == answer.request and answer.spool not in record.answers:
                record.answers[answer.spool] = answer
                if file and answer.spans:
                    record.last_files.append(printable(file))
                    record.judged_at = time.time() + self._file_patience
                self._unsaved.add(record.id)
        self._save()

    def _cancel(self, record: RequestRecord) -> None:
        self._offers.withdraw(record.request)
        record.request = record.request.model_copy(update={"cancel": True})
        self._unsaved.add(record.id)

    def _judge(self, record: RequestRecord) -> None:
        request, answers = record.request, record.answers.values()
        sent, arrived = sum(one.spans for one in answers), len(self._arrived[request.id])
        spans = counted(sent, "span")
        is_answered = answers and not self._offers.awaited(record)
        if request.parts and not (arrived or self._parts.lacks_any(request.parts)):
            log.info("request %s is withdrawn: what it asked for has come", record.id)
            self._delete(record)
        elif is_answered and request.cancel:
            self._end(record, bool(arrived), CANCELLED)
        elif is_answered and arrived >= sent:
            if (unanswered := self._unanswered(record) if sent else "") is not None:
                self._end(record, bool(sent), _reasons(answers, unanswered))
        elif is_answered and not self._may_come_late(record):
            self._repeat(record, f"loss or damage took {sent - arrived:,} of its {spans}")
        elif is_answered:
            record.reason = f"received {arrived:,} of its {spans}"
        # If one uplink has sent all that the archive has of the stream, no other is waited for.
        elif arrived >= sent > 0 and request.stream is not None and self._unanswered(record) == "":
            self._end(record, True, _reasons(answers, ""))
        elif self._is_hopeless(record):
            self._end(record, False, "no uplink keeps a copy: give one --keep")
        else:
            self._offers.as_files(record)
            done = ["it is being cancelled"] * request.cancel
            done += [f"received {counted(arrived, 'span')}"] * bool(arrived)
            record.reason = "; ".join([*done, self._offers.progress(record)])

    def _may_come_late(self, record: RequestRecord) -> bool:
        has_all = all(map(self._uplinks.has_all_up_to, record.last_files))
        return not has_all and time.time() < record.judged_at

    def _unanswered(self, record: RequestRecord) -> str | None:
        """What `_compare` says, or None until it has."""
        request, answers = record.request, len(record.answers)
        if request.parts or request.samples:
            return ""
        if self._checks.get(request.id, (0,))[0] != answers:
            # It may read a whole archive's headers, and the link must go on meanwhile.
            self._checks[request.id] = (
                answers,
                self._checker.submit(_compare, self._archive, request),
            )
        check = self._checks[request.id][1]
        return check.result() if wait([check], _CHECK_SECONDS).done else None

    def _is_hopeless(self, record: RequestRecord) -> bool:
        """Only an uplink that is heard after the request can say so: it may have been restarted."""
        if self._offers.awaited(record):
            return False
        now = time.time()
        since, heard = self._doubted.get(record.id, (now, None))
        heard = heard or (now if self._uplinks.last_heard > since else None)
        self._doubted[record.id] = since, heard
        return heard is not None and now - heard > _GATHERING_SECONDS

    def _repeat(self, record: RequestRecord, loss: str) -> None:
        if record.tries >= _MOST_TRIES:
            self._end(
                record, False, f"{loss}, in each of {record.tries} tries: check the spool's disk"
            )
            return
        log.warning("request %s is made again: %s", record.id, loss)
        self._forget(record)
        record.request = record.request.model_copy(update={"id": new_id()})
        record.answers, record.last_files, record.tries = {}, [], record.tries + 1
        self._arrived[record.request.id] = set()
        self._unsaved.add(record.id)

    def _end(self, record: RequestRecord, is_done: bool, reason: str) -> None:
        self._forget(record)
        record.state, record.reason = "done" if is_done else "impossible", reason
        log.info("request %s is %s%s", record.id, record.state, reason and f": {printable(reason)}")
        self._unsaved.add(record.id)
        self._refilled_at = -float("inf")
        if parts := record.request.parts:
            self._parts.settle(parts)
            lane = parts.model_copy(update={"first": 0, "last": 1 << 62})
            if is_done and not reason and not self._parts.lacks_any(lane):
                self._uplinks.give_up_files(parts.spool, parts.lane)

    def _forget(self, record: RequestRecord) -> None:
        self._offers.withdraw(record.request)
        self._checks.pop(record.request.id, None)
        self._arrived.pop(record.request.id, None)
        self._doubted.pop(record.id, None)

    def _delete(self, record: RequestRecord) -> None:
        record.delete(self._archive)
        self._forget(record)
        self._unsaved.discard(record.id)
        del self._records[record.id]

    def _save(self) -> None:
        for name in list(self._unsaved):
            self._records[name].save(self._archive)
            self._unsaved.remove(name)


def _compare(archive: Path, request: Request) -> str:
    """What to say of the chosen samples that no answer covered. Empty only if there are none."""
    try:
        choice = request.window, request.stretches, request.detectors
        lossy = sum(Holdings(archive, request.stream).lossy_samples(*choice, request.id).values())
    except (TodpackError, OSError) as error:
        log.warning("cannot compare request %s with the archive: %s", request.id, error)
        return (
            "it is unknown whether all of it came, as the archive could not be read: see the "
            "ground's log, and `todpack info`"
        )
    if not lossy:
        return ""
    return f"{counted(lossy, 'sample')} stayed as before: not kept, or later than the request"


def _reasons(answers: Collection[Answer], unanswered: str) -> str:
    """If one uplink had it, that the others had not is no news."""
    has_any = any(one.spans for one in answers)
    texts = [one.reason for one in answers if not (has_any and one.reason.startswith(NO_SUCH))]
    return "; ".join(dict.fromkeys(filter(None, [unanswered, *texts])))
