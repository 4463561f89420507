"""Offers each request to the uplinks that keep a copy, until its answer is in the archive.

An answer's last note says how many spans it had. Only when all of them are stored is the request
done. If some were damaged on the way, it is made again under a new id.
"""

import logging
import time
from collections.abc import Callable

from cachetools import LRUCache

from ....formats.internal import run_file
from ..._daemon.config import GroundConfig
from ..._daemon.counters import printable
from ..._daemon.status import RequestStatus
from ..._protocol.link_messages import MAX_LINK_MESSAGE, LinkProbe
from ..._protocol.requests import Answer, PartRange, Request, answer_mark, describe
from ..._protocol.span_parser import Parsed, ReceivedSpan
from ..losses import Losses
from ..salvage import is_sound
from ..uplink_watch import UplinkWatch
from .parts import PartLedger
from .records import RequestRecord, new_id, read_records, statuses_of
from .sealed import SealedFiles

log = logging.getLogger(__name__)

# Round figures. A request is offered again after this long. Once it has been taken, that is only
# in case the note that ends its answer was lost.
_OFFER_SECONDS, _REMINDER_SECONDS = 3, 60
# Uplinks connect within a second or two of each other.
_GATHERING_SECONDS = 3
# How often to look for holes that a merge has filled.
_REFILL_SECONDS = 10
_MOST_TRIES = 3
_MOST_OFFERS, _MOST_WAITING, _MOST_ENDED = 20, 1000, 200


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
        self._files = SealedFiles(config.inbox) if config.inbox else None
        self._records = {record.id: record for record in read_records(config.archive)}
        self._unsaved: set[str] = set()
        # By request: the run and position of each span that is stored.
        self._arrived: dict[str, set[tuple[str, int]]] = {}
        self._count_earlier_spans()
        # By request and spool: when to offer it next, and whether the uplink has it.
        self._offered: LRUCache[tuple[str, str], tuple[float, bool]] = LRUCache(10 * _MOST_WAITING)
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
        for request in probe.taken if probe.spool else ():
            self._offered[request, probe.spool or ""] = time.monotonic() + _REMINDER_SECONDS, True

    def offers(self, probe: LinkProbe) -> list[str]:
        texts, now = list[str](), time.monotonic()
        if probe.lane or not probe.spool:
            return texts
        for record in self._waiting():
            due, is_taken = self._offered.get(key := (record.request.id, probe.spool), (now, False))
            if due <= now and probe.spool in self._yet_to_answer(record):
                text = record.request.to_json()
                # Quoting a text again can at most double it.
                is_full = (
                    2 * sum(len(one.encode()) for one in (*texts, text)) > MAX_LINK_MESSAGE / 2
                )
                if texts and (is_full or len(texts) >= _MOST_OFFERS):
                    break
                texts.append(text)
                self._offered[key] = now + _OFFER_SECONDS, is_taken
        return texts

    def take(self, item: Parsed, is_from_file: bool) -> None:
        """Call once it is stored. After an OSError, it must come again."""
        if isinstance(item, Answer):
            self._take_answer(item, self._file_patience if is_from_file else 0)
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
            if self._files and part.secret and is_from_file:
                self._files.learn(part.spool, part.secret)

    def tend(self, is_last: bool) -> None:
        while self._uplinks.retired:
            spool = self._uplinks.retired.pop()
            if self._files:
                self._files.forget(spool)
        for record in read_records(self._archive, known=self._records):
            self._add(record)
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
        for path in self._archive.glob("[!.]*/*/*.*-*.tpk") if self._arrived else ():
            if (name := run_file(path.name)) and name.tag in self._arrived:
                self._arrived[name.tag].add((name.run, name.position))

    def _add(self, record: RequestRecord) -> None:
        self._records[record.id], self._arrived[record.request.id] = record, set()
        log.info("request %s asks for %s", record.id, printable(record.wanted))

    def _yet_to_answer(self, record: RequestRecord) -> set[str]:
        able = self._uplinks.keeping | (self._files.spools if self._files else set())
        # A new spool may have taken over the kept copy of an old one.
        if (parts := record.request.parts) and parts.spool in able:
            able = {parts.spool}
        return able - record.answers.keys()

    def _take_answer(self, answer: Answer, patience: float) -> None:
        """A link brings the spans before their note. Files may come in any order."""
        for record in self._waiting():
            if record.request.id == answer.request and answer.spool not in record.answers:
                record.answers[answer.spool], record.judged_at = answer, time.time() + patience
                self._unsaved.add(record.id)
        self._save()

    def _judge(self, record: RequestRecord) -> None:
        request, answers = record.request, record.answers.values()
        sent, arrived = sum(one.spans for one in answers), len(self._arrived[request.id])
        silent = self._yet_to_answer(record)
        # A stream has one uplink, so the others need not be waited for.
        is_answered = answers and (not silent or (sent and request.stream is not None))
        if request.parts and not (arrived or self._parts.lacks_any(request.parts)):
            log.info("request %s is withdrawn: what it asked for has come", record.id)
            self._delete(record)
        elif is_answered and arrived >= sent:
            reasons = [one.reason for one in answers if one.reason and (one.spans or not sent)]
            self._end(record, bool(sent), "; ".join(dict.fromkeys(reasons)))
        elif is_answered and time.time() >= record.judged_at:
            self._repeat(record, f"{sent - arrived:,} of its {sent:,} spans were lost or damaged")
        elif is_answered:
            record.reason = f"{arrived:,} of its {sent:,} spans have come"
        elif self._is_hopeless(record):
            self._end(record, False, "no uplink keeps a copy: give one --keep")
        else:
            record.reason = self._progress(record, silent, arrived)

    def _is_hopeless(self, record: RequestRecord) -> bool:
        """Only an uplink that is heard after the request can say so: it may have been restarted."""
        if self._yet_to_answer(record):
            return False
        now = time.time()
        since, heard = self._doubted.get(record.id, (now, None))
        heard = heard or (now if self._uplinks.last_heard > since else None)
        self._doubted[record.id] = since, heard
        return heard is not None and now - heard > _GATHERING_SECONDS

    def _progress(self, record: RequestRecord, silent: set[str], arrived: int) -> str:
        files = self._files.offer(record.request, silent) if self._files else []
        if arrived:
            return f"{arrived:,} spans have come"
        if any(self._offered.get((record.request.id, one), (0, False))[1] for one in silent):
            return "the uplink has it, and sends it behind live data"
        if files:
            names = " and ".join(str(path.absolute()) for path in files)
            return f"carry {names} to the uplink's pickup folder"
        return "it goes with the next pass"

    def _repeat(self, record: RequestRecord, loss: str) -> None:
        if record.tries >= _MOST_TRIES:
            self._end(
                record, False, f"{loss}, in each of {record.tries} tries: check the spool's disk"
            )
            return
        log.warning("request %s is made again: %s", record.id, loss)
        self._forget(record)
        record.request = record.request.model_copy(update={"id": new_id()})
        record.answers, record.tries = {}, record.tries + 1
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
        if self._files:
            self._files.withdraw(record.request)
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
