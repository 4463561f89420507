"""What the two daemons share: a folder of their own, signals, alarms and status."""

import logging
import os
import re
import signal
import socket
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from pathlib import Path

from ...formats.internal import KEPT_MARK, make_top_folder, printable
from .._common.errors import ServiceError
from .._common.sockets import Connection, Listener
from .config import DaemonConfig
from .counters import Counters
from .memory import and_others
from .metrics import serve_metrics
from .page.history import ChartHistory
from .page.render import Snapshot
from .status import Role, Status, StatusFile
from .stream_watch import StreamWatch

log = logging.getLogger(__name__)

# Round figures: how often the status is refreshed, and how often a summary is logged.
_REPORT_SECONDS = 0.25
_SUMMARY_SECONDS = 600
# A daemon may be sent nonsense at any rate, but its log must not fill the disk: this many
# refusals are logged between two summaries.
_REFUSALS_LOGGED = 10
# The 10 minutes that docs/operations.md gives the `refused` alarm.
_REFUSAL_ALARM_SECONDS = 600
# A round figure. Key files change only by hand.
_KEY_CHECK_SECONDS = 5.0


class Daemon(ABC):
    """One thread owns all the state, and works a little at a time, so nothing needs a lock."""

    def __init__(self, role: Role, folder: Path, config: DaemonConfig) -> None:
        self.counters = Counters()
        self.stream_watch = StreamWatch(folder, config.stopped_after)
        self.alarms: dict[str, str] = {}
        self.resources = ExitStack()
        self._folder = folder
        self._config = config
        self._status = Status(
            role=role, folder=str(folder.resolve()), pid=os.getpid(), updated=time.time()
        )
        self._history = ChartHistory(folder) if config.metrics else None
        self._snapshot = Snapshot(self._status, (), {})
        self.sockets: list[Listener | Connection] = []
        self._keys_checked_at = -_KEY_CHECK_SECONDS
        self._stopping = False
        self._refused_at = self._reported_at = 0.0
        self._summarised_at = time.monotonic()
        self._logged_refusals = 0
        self._logged_streams: set[str] = set()
        self._log_shows_noise = False

    @abstractmethod
    def listen(self) -> None:
        """Bind the sockets, so that a wrong setting fails before the slow part."""

    @abstractmethod
    def start(self) -> None:
        """Recover the folder, and get ready for the first step."""

    @abstractmethod
    def step(self) -> None:
        """Work, or wait, for a fraction of a second."""

    @abstractmethod
    def finish(self) -> None: ...

    @abstractmethod
    def describe(self, status: Status) -> None:
        """Fill in what only this daemon knows, and update its alarms."""

    def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        if (self._folder / KEPT_MARK).exists():
            raise ServiceError(
                f"{self._folder} is an uplink's kept copy: give the {self._status.role} its own "
                "folder. `todpack merge` brings a kept copy into an archive"
            )
        _log_to_stderr()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        with self.resources:
            self._file = StatusFile(make_top_folder(self._folder), self._status.role)
            self.resources.callback(self._file.close)
            self.listen()
            self._file.write(self._status)
            if address := self._config.metrics:
                self.resources.callback(
                    serve_metrics(address[0], address[1], lambda: self._snapshot)
                )
            self.start()
            log.info("%s is ready", self._status.role)
            _tell_systemd(b"READY=1")
            while not self._stopping:
                if time.monotonic() - self._reported_at > _REPORT_SECONDS:
                    self._report()
                self.step()
            log.info("stopping")
            self.finish()
            self._report()

    @property
    def is_first_start(self) -> bool:
        """Then someone is there to mend a setting. A restart takes what the daemon ran with."""
        return not self._file.had_run

    def alarm(self, name: str, text: str | None) -> None:
        """Raise an alarm, or with None clear it."""
        if text and name not in self.alarms:
            log.error("alarm %s: %s", name, text)
        elif not text and name in self.alarms:
            log.info("alarm %s is over", name)
        if text:
            self.alarms[name] = text
        else:
            self.alarms.pop(name, None)

    def refuse(self, reason: str, count: int = 1) -> None:
        self.counters.refusals += count
        self._refused_at = time.monotonic()
        self._logged_refusals += 1
        if "refused" in self.alarms and self._logged_refusals <= _REFUSALS_LOGGED:
            log.warning("refused: %r", reason)
        self.alarm("refused", printable(reason, most=None))

    def damage_alarm(self, aside: Path) -> str | None:
        """The alarm for damage, which lasts until someone has looked and moved the files away."""
        # Hidden files and editors' backups are not ours.
        if any(aside.glob("[!.]*[!~]")):
            return f"damaged data is set aside in {aside}: look at it, then move it away"
        return None

    def _stop(self, number: int, frame: object) -> None:
        self._stopping = True
        if number == signal.SIGINT:
            # A second Ctrl-C ends it at once, which loses nothing either.
            signal.signal(number, signal.SIG_DFL)

    def _report_noise(self, now: float) -> None:
        """This alarm can come and go with every span, so a stream is logged once a summary."""
        texts = self.counters.over_promise(now)
        for name in sorted(texts.keys() - self._logged_streams):
            log.error("alarm noise: %s", texts[name])
            self._logged_streams.add(name)
            self._log_shows_noise = True
        if text := and_others([texts[name] for name in sorted(texts)]):
            self.alarms["noise"] = text
        elif self.alarms.pop("noise", None) and self._log_shows_noise:
            log.info("alarm noise is over")
            self._log_shows_noise = False

    def _report_keys(self, now: float) -> None:
        if count := sum(s.failed_handshakes() for s in self.sockets if isinstance(s, Listener)):
            self.refuse(
                "a client's greeting failed: it has the wrong public key for this daemon, "
                "or only one side uses keys",
                count,
            )
        if now - self._keys_checked_at > _KEY_CHECK_SECONDS:
            self._keys_checked_at = now
            self.alarm("keys", next(filter(None, (s.key_trouble() for s in self.sockets)), None))

    def _report(self) -> None:
        now = self._reported_at = time.monotonic()
        if now - self._refused_at > _REFUSAL_ALARM_SECONDS:
            self.alarm("refused", None)
        self._report_noise(now)
        self._report_keys(now)
        # The metrics thread reads the status, so it is replaced and never changed.
        status = self._status.model_copy(update={"state": "running", "updated": time.time()})
        self.describe(status)
        self.alarm("stopped", self.stream_watch.update(self.counters.streams, self._stopping))
        status.samples_per_second, status.link_bytes_per_second = self.counters.rates(now)
        status.link_bytes, status.refusals = self.counters.link_bytes, self.counters.refusals
        status.streams = {name: s.model_copy() for name, s in sorted(self.counters.streams.items())}
        status.alarms = dict(self.alarms)
        if status.link != self._status.link and status.link != "files":
            log.info(
                "the link is %s, with a backlog of %d bytes", status.link, status.backlog_bytes
            )
        self._status = status
        self._file.write(status)
        if self._history:
            maps = {
                name: one
                for name, one in self.counters.noise_maps.items()
                if name in status.streams
            }
            self._snapshot = Snapshot(status, self._history.add(status, maps, self._stopping), maps)
        _tell_systemd(b"WATCHDOG=1")
        if now - self._summarised_at > _SUMMARY_SECONDS:
            self._summarised_at, self._logged_refusals = now, 0
            self._logged_streams.clear()
            log.info(
                "link %s at %.0f bytes/s, backlog %d bytes, %.0f samples/s, alarms: %s",
                status.link,
                status.link_bytes_per_second,
                status.backlog_bytes,
                status.samples_per_second,
                ", ".join(status.alarms) or "none",
            )


def _tell_systemd(message: bytes) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.sendto(message, socket.MSG_DONTWAIT, re.sub("^@", "\0", address))


def _log_to_stderr() -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logger = logging.getLogger("todpack")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
