"""The daemon in the north: uplinks and files in, archive and subscribers out."""

import logging
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import zmq

from ...codec import warm_up
from ...formats.internal import printable
from .._common.sockets import Listener
from .._common.state_files import spare_bytes
from .._daemon.base import Daemon
from .._daemon.config import GroundConfig
from .._daemon.counters import SpanSummary
from .._daemon.memory import and_others, names_to_forget, status_command
from .._daemon.status import QuotaStatus, Status
from .._protocol.link_messages import MAX_LINK_MESSAGE, LinkProbe
from .._protocol.requests import Answer
from .._protocol.span_parser import Parsed
from .archive_writer import ArchiveWriter, lack
from .inbox import Inbox
from .link_server import LinkServer
from .losses import Losses
from .publisher import Publisher
from .requests.desk import RequestDesk
from .uplink_watch import UplinkWatch

log = logging.getLogger(__name__)

# Round figures: the pause after a disk error, that between two looks at the inbox, and how long a
# stopping daemon goes on publishing.
_RETRY_SECONDS = 1.0
_INBOX_POLL_SECONDS = 0.5
_LAST_PUBLISH_SECONDS = 2.0


class Ground(Daemon):
    def __init__(self, config: GroundConfig) -> None:
        super().__init__("ground", config.archive, config)
        self.config = config
        self._listeners: list[Listener] = []
        self._link_server: LinkServer | None = None
        self._publisher: Publisher | None = None
        self._inbox: Inbox | None = None
        self._reading: Iterator[None] | None = None
        self._look_at = self._retry_at = 0.0
        self._is_publishing = False
        self._refused_keys = 0
        # Sessions that met a blank archive. Each is asked once, so that a dismissal holds.
        self._judged: set[str] = set()

    def listen(self) -> None:
        config = self.config
        if config.listen:
            listener = self._bind(
                config.listen,
                allow=config.allow,
                allow_flag="--allow",
                maxmsgsize=MAX_LINK_MESSAGE,
                rcvhwm=256,
            )
            self._link_server = LinkServer(
                listener.socket,
                self._store,
                self.refuse,
                self.counters,
                self._hear,
                lambda probe: self._desk.in_ack(probe),
            )
        if config.publish:
            listener = self._bind(
                config.publish,
                allow=config.allow_subscribers,
                allow_flag="--allow-subscribers",
                maxmsgsize=MAX_LINK_MESSAGE,
                sndhwm=4,
                router_mandatory=1,
            )
            self._publisher = Publisher(
                listener.socket, config.subscriber_queue, self.refuse, config.archive
            )

    def start(self) -> None:
        config = self.config
        self._losses = Losses(config.archive)
        self._uplinks = UplinkWatch(config.archive, config.silent_after)
        self._archive = ArchiveWriter(config.archive)
        self._archive.holes.update(self._losses.state.holes)
        self._archive.reached = self._losses.state.reached
        if config.inbox:
            self._inbox = Inbox(config.inbox, config.marker)
        self._desk = RequestDesk(config, self._uplinks, self._losses, self._archive.find_refilled)
        if self._publisher:
            warm_up()
        sources = " and ".join(str(source) for source in (config.listen, config.inbox) if source)
        log.info("from %s to %s", sources, config.archive)

    def step(self) -> None:
        poller = zmq.Poller()
        for listener in self._listeners:
            poller.register(listener.socket, zmq.POLLIN)
        # In milliseconds. The short wait is for a subscriber whose socket is full.
        pause = 5 if self._publisher and self._publisher.has_more else 50
        if self._listeners:
            poller.poll(0 if self._reading or self._is_publishing else pause)
        elif not self._reading:
            time.sleep(pause / 1000)
        if self._link_server:
            self._link_server.step(self._busy_reason())
        if self._inbox:
            self._read_inbox(self._inbox)
        if self._publisher:
            self._is_publishing = self._publisher.step()

    def finish(self) -> None:
        self._archive.close()
        deadline = time.monotonic() + _LAST_PUBLISH_SECONDS
        while self._publisher and time.monotonic() < deadline:
            if not self._publisher.step() and not self._publisher.has_more:
                break
            time.sleep(0.002)

    def describe(self, status: Status) -> None:
        archive, link_server, inbox = self._archive, self._link_server, self._inbox
        try:
            self._check_for_wipe()
            if self._losses.state.is_inherited:
                self._losses.mark()
            archive.close_idle()
            self._desk.tend(self._stopping)
        except OSError as error:
            self._fail(error)
        status.link = "files" if not link_server else "up" if link_server.is_up else "down"
        if link_server:
            link_server.drop_old_sessions()
        status.uplinks, silent = self._uplinks.update(self._stopping)
        self.alarm("silent", silent)
        self._report_losses()
        status.requests = self._desk.statuses()
        status.backlog_bytes = sum(uplink.backlog_bytes for uplink in status.uplinks.values())
        with suppress(OSError):  # The folder is gone, and `wiped` says so.
            status.free_bytes = max(0, spare_bytes(archive.folder))
        status.duplicates, status.damaged = archive.duplicates, archive.damaged
        full = "the archive's disk is full: free some space"
        self.alarm("full", None if status.free_bytes else full)
        self.alarm("damaged", self.damage_alarm(archive.aside))
        self.alarm(
            "too_new", next((s.too_new for s in (link_server, inbox) if s and s.too_new), None)
        )
        troubled = [f"{n}: {', '.join(u.alarms)}" for n, u in status.uplinks.items() if u.alarms]
        self.alarm("uplink", f"an uplink has alarms ({troubled[0]})" if troubled else None)
        if inbox:
            status.backlog_bytes += inbox.waiting_bytes
            status.backlog_seconds = inbox.waiting_seconds
            self.alarm("inbox", inbox.trouble)
        if count := sum(one.refused_keys for one in self._listeners) - self._refused_keys:
            self._refused_keys += count
            self.refuse("a client's key is not allowed: add it to the folder, if it is ours", count)

    def _hear(self, probe: LinkProbe) -> None:
        name, alarms = printable(probe.name), list(map(printable, probe.alarms))
        if not probe.lane:
            backlog = max(0, probe.end - probe.stored) + probe.others
            quota = probe.quota and QuotaStatus(**probe.quota._asdict())
            self._uplinks.hear(name, probe.session, backlog, alarms, quota, probe.spool)
        if probe.stored and self._losses.is_blank and probe.session not in self._judged:
            self._losses.report_wipe(f"uplink {name!r} has delivered data, but none is here")
        if self._losses.is_blank:
            self._judged.add(probe.session)
        self._desk.hear(probe)

    def _check_for_wipe(self) -> None:
        if self._losses.check_marker():
            self._uplinks.memory.has_news = self.stream_watch.memory.has_news = True
            self._archive.forget_runs()
            self._desk.save_again()

    def _report_losses(self) -> None:
        archive, losses = self._archive, self._losses
        while archive.vanished:
            losses.report_wipe(f"{archive.vanished.pop()} was removed while it was open")
        for name in names_to_forget(archive.folder, "alarm"):
            if name == "wiped":
                losses.state.wiped, losses.memory.has_news = None, True
            elif name == "missing":
                archive.holes.clear()
                self._uplinks.give_up_files()
        losses.keep_holes(archive.holes)
        losses.memory.save_if_due(self._stopping)
        wiped, dismiss = losses.state.wiped, partial(status_command, archive.folder, "--dismiss")
        self.alarm(
            "wiped", wiped and f"{wiped}: restore or request it, then run {dismiss('wiped')}"
        )
        missing = and_others(
            self._uplinks.lost_files()
            + [f"{lack(key, position)} of run {run}" for key, run, position in losses.state.holes]
        )
        remedy = f"look for a late file, or run {dismiss('missing')}"
        if self._desk.is_asking_again:
            remedy = "the ground has asked for it again, so wait for the answer"
        self.alarm("missing", missing and f"{missing}: {remedy}")

    def _bind(
        self, endpoint: str, *, allow: Path | None, allow_flag: str, **options: int
    ) -> Listener:
        listener = Listener(
            zmq.ROUTER,
            endpoint,
            key=self.config.key,
            allow=allow,
            insecure=self.config.insecure,
            allow_flag=allow_flag,
            strict=self.is_first_start,
            **options,
        )
        self._listeners.append(listener)
        self.sockets.append(listener)
        self.resources.callback(listener.close)
        return listener

    def _busy_reason(self) -> str | None:
        if time.monotonic() < self._retry_at:
            return self.alarms.get("disk")
        return self.alarms.get("full")

    def _fail(self, error: OSError) -> str:
        reason = f"cannot write the archive ({error.strerror}): check the disk and its permissions"
        self.alarm("disk", reason)
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        return reason

    def _store(self, item: Parsed, file: str = "") -> tuple[int, str | None]:
        """Returns how much damage it showed, and the reason if it is not on disk."""
        before, losses = self._archive.damaged, self._losses
        try:
            self._check_for_wipe()
            losses.mark()
            span = None if isinstance(item, Answer) else self._archive.store(item)
            self._desk.take(item, file)
        except OSError as error:
            return 0, self._fail(error)
        self.alarm("disk", None)
        losses.keep_holes(self._archive.holes)
        if losses.memory.has_news:
            with suppress(OSError):  # The span is safe, and this is tried again.
                losses.memory.save()
        if span:
            summary = SpanSummary(span.stream, span.stop - span.position, span.notes)
            for _, frame in span.frames:
                summary.add(frame)
            self.counters.add_span(summary)
        if span and span.stream.attached_to is None:
            self.stream_watch.hear(span.stream, span.stop)
            self.counters.samples += summary.samples * span.stream.detectors
            if self._publisher:
                self._publisher.offer(span)
        return self._archive.damaged - before, None

    def _read_inbox(self, inbox: Inbox) -> None:
        if self._busy_reason():
            self._reading = None
        elif self._reading is None and time.monotonic() >= self._look_at:
            self._reading = self._take_files(inbox)
        if self._reading and next(self._reading, False) is False:
            self._reading, self._look_at = None, time.monotonic() + _INBOX_POLL_SECONDS

    def _take_files(self, inbox: Inbox) -> Iterator[None]:
        """Yields after each piece of a file, so that the sockets are served meanwhile."""
        for path in inbox.ready():
            with inbox.taking(path):
                size = path.stat().st_size
                for items in inbox.read(path):
                    if any(self._store(item, path.name)[1] for item in items):
                        return
                    yield
                try:
                    self._uplinks.take_file(path.name, not self._losses.state.is_inherited)
                except OSError as error:
                    self._fail(error)
                    return
                inbox.remove(path)
                self.counters.link_bytes += size
                log.info("took %r from the inbox", path.name)
