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
from ..._protocol.requests import Request, Tag, sealed_request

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

    @property
    def spools(self) -> set[str]:
        return set(self._secrets)

    def learn(self, spool: str, secret: str) -> None:
        if self._secrets.get(spool) != secret:
            self._secrets[spool], self._written = secret, {}
            if len(self._secrets) > _MOST_SECRETS:
                del self._secrets[next(iter(self._secrets))]
        self._memory.has_news |= not (self._inbox / ".secrets").exists()
        with suppress(OSError):  # The next part brings it again.
            self._memory.save()

    def forget(self, spool: str) -> None:
        self._secrets.pop(spool, None)
        self._memory.save()

    def offer(self, request: Request, spools: Iterable[str]) -> list[Path]:
        """Returns the files, one for each of these uplinks that drops files."""
        paths, now = [], time.monotonic()
        for spool in sorted(self.spools.intersection(spools)):
            paths.append(path := self._inbox / f"{spool}-{request.id}.request")
            if path not in self._written or now - self._written[path] > _REPEAT_SECONDS:
                write_whole(path, [sealed_request(request, self._secrets[spool])])
                self._written[path] = now
        return paths

    def withdraw(self, request: Request) -> None:
        for path in self._inbox.glob(f"*-{request.id}.request"):
            path.unlink(missing_ok=True)
        self._written = {
            p: at for p, at in self._written.items() if not p.stem.endswith(request.id)
        }
