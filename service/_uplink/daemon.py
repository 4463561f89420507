"""The daemon at the telescope: producers in, spool, ground out."""

import logging
import math
import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any

import zmq

from ...codec import Settings
from .._common.errors import MessageError
from .._common.sockets import Listener, is_local, receive_pending, try_send
from .._daemon.base import Daemon
from .._daemon.config import UplinkConfig
from .._daemon.status import Status
from .._protocol.ingest_messages import MAX_MESSAGE_SIZE, to_json
from .._protocol.ingest_server import IngestServer
from .._protocol.link_messages import ProbeQuota
from .._protocol.requests import read_request
from .compressor import Compressor
from .keep.answerer import Answerer
from .keep.kept_copy import KeptCopy
from .lanes import Lane, lane_name
from .link_client import LinkClient, connect
from .pickup import Pickup
from .quota.controller import LEAST_SHARE, QuotaController
from .quota.level import SharedLevel
from .spool import Spool
from .warm_up import WarmUp

log = logging.getLogger(__name__)

# ZeroMQ hangs up on a larger part without a word, so refusals need room above the real limit.
_LARGEST_PART = 512 << 20
# Round figures: the compressor's time slice, which delays acknowledgements by as much; the pause
# after a disk error; and how long a stopping daemon goes on sending.
_PACK_SECONDS = 0.02
_RETRY_SECONDS = 1.0
_LAST_DELIVERY_SECONDS = 5.0
# Answers are coded ahead of the link: a minute's worth at 35 Mbit/s, or this share of the spool.
_MOST_ANSWERS, _ANSWERS_IN_SPOOL = 256 << 20, 1 / 16


class Uplink(Daemon):
    def __init__(self, config: UplinkConfig) -> None:
        super().__init__("uplink", config.spool, config)
        self.config = config
        self._link: LinkClient | None = None
        self._pickup: Pickup | None = None
        self._level: SharedLevel | None = None
        self._kept_copy: KeptCopy | None = None
        self._answerer: Answerer | None = None
        self._taken: dict[str, None] = {}  # the requests that the next probe confirms
        self._failures: dict[str, tuple[float, str]] = {}
        self._has_work = self._was_up = False
        self._refused_keys = self._free = 0

    def run(self) -> None:
        super().run()
        if self._warm_up.is_running or self._kept_copy:
            # An orderly exit would take the compiler's libraries apart while it is using them,
            # and would wait for a thread on a keep disk that hangs.
            os._exit(0)

    def listen(self) -> None:
        config = self.config
        self._ingest = Listener(
            zmq.ROUTER,
            config.ingest,
            key=config.key,
            allow=config.allow,
            insecure=config.insecure,
            strict=self.is_first_start,
            rcvhwm=4,
            maxmsgsize=_LARGEST_PART,
            router_handover=1,
        )
        self.resources.callback(self._ingest.close)
        self.sockets.append(self._ingest)
        if config.ground:
            self._connection = connect(config, config.ground, strict=self.is_first_start)
            self.resources.callback(self._connection.close)
            self.sockets.append(self._connection)
            is_open = not (config.ground_key or is_local(config.ground))
            if is_open and config.insecure:
                log.warning(
                    "the link to %s is not encrypted: give --key and --ground-key", config.ground
                )
            elif is_open:
                self.alarm(
                    "insecure",
                    f"the link to {config.ground} is neither encrypted nor authenticated: "
                    "give --key and --ground-key, or --insecure to accept that",
                )

    def start(self) -> None:
        config = self.config
        # A segment is handed over, and freed, whole. So it must be a small part of a window.
        segment_size = int(min(config.segment_size, (config.window_quota or math.inf) / 200))
        spool = self._spool = Spool(
            config.spool,
            limit=config.spool_limit,
            segment_size=segment_size,
            lanes=map(lane_name, sorted(config.priorities)),
        )
        self._lanes = list(spool.lanes.values())
        self._ingest_server = IngestServer(spool.journal.next_sequence)
        level = self._level = SharedLevel(config) if config.quota else None
        settings_for = level.settings_for if level else lru_cache(1024)(config.settings_for)
        if config.keep:
            self._start_keeping(config.keep, settings_for)
        self._compressor = Compressor(
            spool,
            settings_for,
            self.counters,
            flush_after=config.flush_after,
            max_hold=config.max_hold,
            threads=config.threads,
            lane_for=lru_cache(1024)(lambda stream: lane_name(config.priority_of(stream))),
            kept_copy=self._kept_copy,
            secret=lambda: self._answerer.secret if self._answerer and config.pickup else "",
            level=level,
        )
        if config.pickup:
            # Before any data, a bad folder is a wrong setting. Later it must not keep data out.
            with self._guard("deliver") if spool.journal.latest else nullcontext():
                self._open_pickup(config.pickup)
        else:
            self._name = config.name or f"{platform.node()}-{spool.id}"
            self._link = LinkClient(
                self._connection, self._lanes, config, self._probe_fields, self._quota
            )
            self.resources.callback(self._link.close)
        log.info(
            "from %s to %s %s, with %d bytes in the spool",
            config.ingest,
            config.ground or config.pickup,
            "within its quota" if level else f"as {config.settings_for('').label}",
            spool.size,
        )
        self._warm_up, self._is_warm = WarmUp(), False

    def step(self) -> None:
        if not self._is_warm and self._warm_up.is_ready():
            self._is_warm = True
            self._compressor.excuse_backlog()
        # Producers wait while the codec is behind, which keeps the journal short.
        listening = not (self._is_warm and self._compressor.is_behind) or "pack" in self._failures
        poller = zmq.Poller()
        poller.register(self._ingest.socket, zmq.POLLIN * listening)
        for socket in self._link.sockets if self._link else ():
            poller.register(socket, zmq.POLLIN)
        # In milliseconds. The short wait is for a link that only its rate or window holds back.
        poller.poll(0 if self._has_work else 5 if self._link and self._link.has_more else 50)
        self._has_work = False
        if listening:
            self._receive_blocks()
        if self._is_warm and self._may_try("pack"):
            with self._guard("pack"):
                self._has_work = self._compressor.work(_PACK_SECONDS, flush="full" in self.alarms)
        if self._kept_copy and self._answerer:
            self._kept_copy.tend(self._spool.journal.size)
            self._answer(self._answerer)
        self._deliver(flush="full" in self.alarms)

    def finish(self) -> None:
        if self._spool.journal.runs and self._warm_up.wait_unless_compiling():
            with self._guard("pack"):
                self._compressor.work(float("inf"), flush=True)
        deadline = time.monotonic() + _LAST_DELIVERY_SECONDS
        while self._spool.backlog and time.monotonic() < deadline:
            self._deliver(flush=True)
            if self._failures or (self._link and not self._link.is_up):
                break
            time.sleep(0.005)
        with self._guard("save the state"):
            self._spool.save()
            if self._answerer:
                self._answerer.save()
        if self._kept_copy:
            self._kept_copy.close()
        log.info("%d bytes stay in the spool", self._spool.size)

    def describe(self, status: Status) -> None:
        spool, link = self._spool, self._link
        status.link = "files" if not link else "up" if link.is_up else "down"
        status.backlog_bytes = sum(lane.backlog for lane in self._lanes)
        status.backlog_seconds, status.journal_bytes = spool.age, spool.journal.size
        status.free_bytes, status.damaged = self._room(), link.damaged if link else 0
        stale = f"data has waited {spool.age / 3600:.1f} hours: check the link and the ground"
        self.alarm("stale", stale if spool.age > self.config.stale_after else None)
        there = f"the ground has set aside damaged data from {spool.folder}: check its disk"
        self.alarm("damaged", self.damage_alarm(spool.aside) or (there if status.damaged else None))
        for name, text in link.alarms.items() if link else ():
            self.alarm(name, text)
        if self._level:
            status.quota = self._level.status
            self.alarm("quota", self._level.trouble)
            self._level.save_if_due(self._stopping)
        if self._kept_copy and self._answerer:
            status.keep, status.requests = self._kept_copy.status, self._answerer.statuses()
            self.alarm("keep", self._kept_copy.trouble)
        if count := self._ingest.refused_keys - self._refused_keys:
            self._refused_keys += count
            self.refuse("a producer's key is not allowed: add it to --allow, if it is ours", count)

    @property
    def _quota(self) -> QuotaController | None:
        return self._level.controller if self._level else None

    def _start_keeping(self, folder: Path, settings_for: Callable[[str], Settings]) -> None:
        config = self.config
        self._kept_copy = KeptCopy(folder, config.keep_limit, config.spool)
        most = min(
            _MOST_ANSWERS,
            _ANSWERS_IN_SPOOL * (config.spool_limit or math.inf),
            LEAST_SHARE * (config.window_quota or math.inf),
        )
        self._answerer = Answerer(self._spool, self._kept_copy, settings_for, int(most))
        self._lanes.append(self._answerer.lane)

    def _room(self) -> int:
        kept_copy, answerer = self._kept_copy, self._answerer
        room, reason = self._spool.room(answerer.lane.outbox.size if answerer else 0)
        self.alarm("full", reason if room <= 0 else None)
        # The kept copy gives way to a spool on its disk, so its size is room for a backlog too.
        yielding = kept_copy.size if kept_copy and kept_copy.shares_disk else 0
        self._free = self._spool.room_for_backlog(yielding)
        return max(0, room)

    def _receive_blocks(self) -> None:
        server, journal, socket = self._ingest_server, self._spool.journal, self._ingest.socket
        if not socket.poll(0):
            return
        room = self._room() if self._may_try("store") and "pack" not in self._failures else 0
        with self._guard("look up a session"):
            for sender, *parts in receive_pending(socket):
                server.receive(bytes(sender), parts, has_room=room > 0)
                if 0 < min(room, MAX_MESSAGE_SIZE) <= server.size:
                    break
        stored = 0
        with self._guard("store", attempted=room > 0):
            for batch in server.batches:
                journal.store(batch)
                stored += 1
                if batch.stream.attached_to is None:
                    self.counters.samples += batch.samples * batch.stream.detectors
                    if self._level:
                        self._level.take(batch.stream, batch.samples)
                    stop = batch.position + batch.samples
                    self.stream_watch.hear(batch.stream, stop, batch.session)
        for session in server.closed:
            journal.end(session)
            self.stream_watch.close(session)
        busy = None
        if not room or stored < len(server.batches):
            busy = self.alarms.get("full") or self.alarms.get("disk")
        for producer, reply in server.end_round(stored, busy):
            if reply.reason:
                self.refuse(reply.reason)
            try_send(socket, [producer, to_json(reply)])

    def _answer(self, answerer: Answerer) -> None:
        """Live data has the first claim to the processor, and to the spool."""
        if not self._may_try("answer a request"):
            return
        with self._guard("answer a request"):
            answerer.get_ready()
            self._take_requests(answerer)
            if self._is_warm and not self._compressor.is_behind:
                may_begin = "full" not in self.alarms
                seconds = _PACK_SECONDS / 4 if self._has_work else _PACK_SECONDS
                self._has_work |= answerer.work(seconds, may_begin)

    def _take_requests(self, answerer: Answerer) -> None:
        while self._link and self._link.requests:
            try:
                if answerer.take(request := read_request(self._link.requests.popleft())):
                    self._taken[request.id] = None
            except MessageError as error:
                self.refuse(str(error))
        if self._pickup and answerer.secret:
            for path, request in self._pickup.requests(answerer.secret, self.refuse):
                if answerer.take(request):
                    path.unlink(missing_ok=True)

    def _probe_fields(self, lane: Lane) -> dict[str, Any]:
        """Every byte counts toward the quota, so only the ordinary lane speaks for the uplink."""
        fields: dict[str, Any] = {"name": self._name}
        if self._kept_copy and self._spool.has_lasting_id and lane.name in self._spool.lanes:
            fields |= {"spool": self._spool.id, "parts": self._spool.parts(lane.name)}
        if not lane.name:
            others = sum(one.backlog for one in self._lanes if one is not lane)
            fields |= {"alarms": list(self.alarms), "others": others}
            fields["taken"], self._taken = list(self._taken)[-100:], {}
            if self._level:
                fields["quota"] = ProbeQuota(**self._level.status.model_dump())
        return fields

    def _deliver(self, flush: bool) -> None:
        # Packing takes time. Bytes dated before it would leave the quota's window too soon.
        if self._level:
            answers = self._answerer.bytes_to_come if self._answerer else 0
            self._level.advance(self._spool.backlog, self._free, answers)
        if not self._may_try("deliver"):
            return
        with self._guard("deliver"):
            if self._link:
                self.counters.link_bytes += self._link.step()
                if self._link.is_up and not self._was_up:
                    self._compressor.hurry_urgent()
                self._was_up = self._link.is_up
            elif self.config.pickup:
                size = self._open_pickup(self.config.pickup).export(flush)
                self.counters.link_bytes += size
                self._has_work |= size > 0

    def _open_pickup(self, folder: Path) -> Pickup:
        if not self._pickup:
            marker, seconds = self.config.marker, self.config.pickup_after
            self._pickup = Pickup(self._spool, folder, marker, seconds, self._lanes, self._quota)
        return self._pickup

    def _may_try(self, task: str) -> bool:
        return task not in self._failures or time.monotonic() > self._failures[task][0]

    @contextmanager
    def _guard(self, task: str, attempted: bool = True) -> Iterator[None]:
        """A failing disk raises an alarm, and the task is tried again a little later."""
        try:
            yield
        except OSError as error:
            reason = f"cannot {task} ({error}): check the disk and the folder's permissions"
            self._failures[task] = (time.monotonic() + _RETRY_SECONDS, reason)
        else:
            if attempted:
                self._failures.pop(task, None)
        self.alarm("disk", next((reason for _, reason in self._failures.values()), None))
