"""CURVE keys, in ZeroMQ's own certificate files."""

import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import zmq
from zmq.auth import load_certificate
from zmq.utils import z85

from ...codec import InputError

log = logging.getLogger(__name__)

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"
_KEY_LENGTH = 40  # 32 bytes in Z85
_KEYS_LOGGED = 100  # a round bound, so that strangers cannot fill the log

PathLike = str | os.PathLike[str]


def generate_keys(stem: Path) -> tuple[Path, Path]:
    """Write a new pair, and return its public and secret files."""
    public_file, secret_file = Path(f"{stem}{PUBLIC_SUFFIX}"), Path(f"{stem}{SECRET_SUFFIX}")
    for path in (public_file, secret_file):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and a key is never replaced: choose another name")
    stem.parent.mkdir(parents=True, exist_ok=True)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'curve\n    public-key = "{public}"\n'
    # ZeroMQ's own writer would leave the secret readable by all until a chmod.
    _create(secret_file, f'{text}    secret-key = "{secret}"\n', 0o600)
    _create(public_file, text, 0o644)
    return public_file, secret_file


def _create(path: Path, text: str, mode: int) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def read_public(path: PathLike) -> bytes:
    return _read(Path(path))[0]


def read_pair(path: PathLike, strict: bool = True) -> tuple[bytes, bytes]:
    """Unless `strict`, a secret that others can read is used all the same."""
    public, secret = _read(Path(path))
    if secret is None:
        raise InputError(f"{path} holds no secret key: give the {SECRET_SUFFIX} file")
    if strict and Path(path).stat().st_mode & 0o077:
        raise InputError(f"other users can read the secret key {path}: run chmod 600 on it")
    if zmq.curve_public(secret) != public:
        raise InputError(f"the two keys in {path} are not a pair: make one with todpack keygen")
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    if not path.is_file():
        raise InputError(f"the key file {path} does not exist: make one with todpack keygen")
    try:
        public, secret = load_certificate(path)
        valid = all(
            len(key) == _KEY_LENGTH and z85.encode(z85.decode(key)) == key
            for key in (public, public if secret is None else secret)
        )
    except OSError:
        raise
    except Exception:  # the parsers fail on foreign text in many ways
        valid = False
    if not valid:
        raise InputError(f"{path} is not a CURVE key file: make one with todpack keygen")
    return public, secret


def key_trouble(secret: PathLike | None, publics: Iterable[PathLike]) -> str | None:
    """What is wrong with these key files now, and so would be at the next start."""
    try:
        if secret is not None:
            read_pair(secret)
        for path in publics:
            read_public(path)
    except (InputError, OSError) as error:
        return str(error)
    return None


class AllowList:
    """The clients whose public keys are in a folder. It is read again for each connection."""

    def __init__(self, folder: Path, strict: bool = True) -> None:
        """If `strict`, a folder that would admit nobody is an error."""
        self.refused = 0
        self._folder = folder
        self._logged: set[bytes] = set()
        if strict and all(key_trouble(None, [path]) for path in self._files()):
            raise InputError(self.trouble())

    def trouble(self) -> str | None:
        if not (files := self._files()):
            return (
                f"{self._folder} is not a folder with a {PUBLIC_SUFFIX} file in it: "
                "copy each client's public key there"
            )
        return key_trouble(None, files)

    def callback(self, domain: str, key: bytes) -> bool:
        """The name and arguments are those that pyzmq's authenticator calls."""
        for path in self._files():
            with suppress(InputError, OSError):
                if read_public(path) == key:
                    return True
        self.refused += 1
        if key not in self._logged and len(self._logged) < _KEYS_LOGGED:
            self._logged.add(key)
            log.warning("refused the key %s, which is not in %s", key.decode(), self._folder)
        return False

    def _files(self) -> list[Path]:
        # Hidden files are not keys, but what a Mac or an editor leaves beside them.
        return sorted(self._folder.glob(f"[!.]*{PUBLIC_SUFFIX}"))
