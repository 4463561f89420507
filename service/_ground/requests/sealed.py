"""Requests as files in the inbox, for someone to carry south.

An uplink that drops files tells its ground a secret in each part, and takes only requests that are
sealed with it. The secrets are kept in the inbox, so that they outlast the loss of the archive.
"""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from ....formats.internal import write_whole
from ..._daemon.memory import Memory
from ..._protocol.drop_files import drop_file
from ..._protocol.requests import PartMark, Request, Tag, sealed_request

# A file that has been taken away is written again after this long, in case it was lost.
_REPEAT_SECONDS = 3600
_MOST_SECRETS = 256  # A round bound on the files of one request.


class _Secrets(BaseModel):
    secrets: dict[Tag, str] = {}  # by spool id


class SealedFiles:
    def __init__(self, inbox: Path) -> None:
        self._inbox = inbox
        self._memory = Memory(inbox / ".secrets", _Secrets)
        self._secrets = self._memory.state.secrets
        self._written: dict[Path, float] = {}
        self._latest: dict[str, int] = {}  # by spool, the Unix time of its latest file

    @property
    def spools(self) -> set[str]:
        return set(self._secrets)

    def learn(self, file: str, part: PartMark | None) -> None:
        """From a sound part of this drop file. Without a mark, its uplink keeps no copy now."""
        name = drop_file(file)
        spool, secret = (part.spool, part.secret) if part else (name.spool if name else "", "")
        made = name.made if name else 0
        if made < self._latest.get(spool, 0) and not secret:
            return  # A late file.
        self._latest[spool] = max(made, self._latest.get(spool, 0))
        if self._secrets.get(spool, "") != secret:
            self._secrets.pop(spool, None)
            self._secrets.update({spool: secret} if secret else {})
            self._written = {}
            if len(self._secrets) > _MOST_SECRETS:
                del self._secrets[next(iter(self._secrets))]
        self._memory.has_news |= bool(secret) and not (self._inbox / ".secrets").exists()
        with suppress(OSError):  # The next part brings it again.
            self._memory.save()

    def forget(self, spool: str) -> None:
        self._secrets.pop(spool, None)
        self._memory.save()

    def path(self, request: Request, spool: str) -> Path:
        return self._inbox / f"{spool}-{request.id}.request"

    def offer(self, request: Request, spools: Iterable[str]) -> None:
        """A file for each of these uplinks that drops files."""
        for spool in self.spools.intersection(spools):
            path, now = self.path(request, spool), time.monotonic()
            if path not in self._written or now - self._written[path] > _REPEAT_SECONDS:
                write_whole(path, [sealed_request(request, self._secrets[spool])])
                self._written[path] = now

    def withdraw(self, request: Request) -> None:
        for path in self._inbox.glob(f"*-{request.id}.request"):
            path.unlink(missing_ok=True)
        self._written = {
            p: at for p, at in self._written.items() if not p.stem.endswith(request.id)
        }
