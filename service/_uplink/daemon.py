"""The daemon at the telescope: producers in, spool, ground out."""

import logging
import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path

import zmq

from .._common.sockets import Listener, is_local, receive_pending, try_send
from .._daemon.base import Daemon
from .._daemon.config import UplinkConfig
from .._daemon.status import Status
from .._protocol.ingest_messages import MAX_MESSAGE_SIZE, to_json
from .._protocol.ingest_server import IngestServer
from .compressor import Compressor
from .link_client import LinkClient, connect
from .pickup import Pickup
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


class Uplink(Daemon):
    def __init__(self, config: UplinkConfig) -> None:
        super().__init__("uplink", config.spool, config)
        self.config = config
        self._link: LinkClient | None = None
        self._pickup: Pickup | None = None
        self._failures: dict[str, tuple[float, str]] = {}
        self._has_work = False
        self._refused_keys = 0

    def run(self) -> None:
        super().run()
        if self._warm_up.is_running:
            # An orderly exit would take the compiler's libraries apart while it is using them.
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
            rcvhwm=8,
            maxmsgsize=_LARGEST_PART,
            router_handover=1,
        )
        self.resources.callback(self._ingest.close)
        self.sockets.append(self._ingest)
        if config.ground:
            self._connection = connect(config, config.ground, strict=self.is_first_start)
            self.resources.callback(self._connection.close)
            self.sockets.append(self._connection)
            if not (config.ground_key or config.insecure or is_local(config.ground)):
                self.alarm(
                    "insecure",
                    f"the link to {config.ground} is neither encrypted nor authenticated: "
                    "give --key and --ground-key, or --insecure to accept that",
                )

    def start(self) -> None:
        config = self.config
        spool = self._spool = Spool(
            config.spool, limit=config.spool_limit, segment_size=config.segment_size
        )
        self._ingest_server = IngestServer(spool.journal.next_sequence)
        settings_for = lru_cache(1024)(config.settings_for)
        self._compressor = Compressor(
            spool,
            settings_for,
            self.counters,
            flush_after=config.flush_after,
            max_hold=config.max_hold,
            threads=config.threads,
        )
        if config.pickup:
            # Before any data, a bad folder is a wrong setting. Later it must not keep data out.
            with self._guard("deliver") if spool.journal.latest else nullcontext():
                self._open_pickup(config.pickup)
        else:
            name = config.name or f"{platform.node()}-{spool.id}"
            self._link = LinkClient(self._connection, spool.outbox, config, name)
        log.info(
            "from %s to %s as %s, with %d bytes in the spool",
            config.ingest,
            config.ground or config.pickup,
            config.settings_for("").label,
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
        if self._link:
            poller.register(self._link.connection.socket, zmq.POLLIN)
        # In milliseconds. The short wait is for a link that only its rate or window holds back.
        poller.poll(0 if self._has_work else 5 if self._link and self._link.has_more else 50)
        self._has_work = False
        if listening:
            self._receive_blocks()
        if self._is_warm and self._may_try("pack"):
            with self._guard("pack"):
                self._has_work = self._compressor.work(_PACK_SECONDS, flush="full" in self.alarms)
        self._deliver(flush="full" in self.alarms)

    def finish(self) -> None:
        if self._spool.journal.runs and self._warm_up.wait_unless_compiling():
            with self._guard("pack"):
                self._compressor.work(float("inf"), flush=True)
        outbox, deadline = self._spool.outbox, time.monotonic() + _LAST_DELIVERY_SECONDS
        while outbox.delivered < outbox.end and time.monotonic() < deadline:
            self._deliver(flush=True)
            if self._failures or (self._link and not self._link.is_up):
                break
            time.sleep(0.005)
        with self._guard("save the state"):
            self._spool.save()
        log.info("%d bytes stay in the spool", self._spool.size)

    def describe(self, status: Status) -> None:
        spool, link = self._spool, self._link
        status.link = "files" if not link else "up" if link.is_up else "down"
        status.backlog_bytes = spool.outbox.end - spool.outbox.delivered
        status.backlog_seconds, status.journal_bytes = spool.age, spool.journal.size
        status.free_bytes, status.damaged = self._room(), link.damaged if link else 0
        stale = f"data has waited {spool.age / 3600:.1f} hours: check the link and the ground"
        self.alarm("stale", stale if spool.age > self.config.stale_after else None)
        there = f"the ground has set aside damaged data from {spool.folder}: check its disk"
        self.alarm("damaged", self.damage_alarm(spool.aside) or (there if status.damaged else None))
        if link:
            busy, rejection = link.sender.busy, link.rejection
            self.alarm("buffers", link.buffers.alarm)
            self.alarm("ground", busy and f"the ground takes no data, because {busy!r}")
            self.alarm("rejected", rejection and f"the ground turns us away, because {rejection}")
        if count := self._ingest.refused_keys - self._refused_keys:
            self._refused_keys += count
            self.refuse("a producer's key is not allowed: add it to --allow, if it is ours", count)

    def _room(self) -> int:
        room, reason = self._spool.room()
        self.alarm("full", reason if room <= 0 else None)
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

    def _deliver(self, flush: bool) -> None:
        if not self._may_try("deliver"):
            return
        with self._guard("deliver"):
            if self._link:
                self.counters.link_bytes += self._link.step(list(self.alarms))
            elif self.config.pickup:
                size = self._open_pickup(self.config.pickup).export(flush)
                self.counters.link_bytes += size
                self._has_work |= size > 0

    def _open_pickup(self, folder: Path) -> Pickup:
        if not self._pickup:
            marker, seconds = self.config.marker, self.config.pickup_after
            self._pickup = Pickup(self._spool, folder, marker=marker, seconds=seconds)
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
