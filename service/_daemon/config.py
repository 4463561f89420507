"""The daemons' settings. Flags override the environment, which overrides a TOML file."""

import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from ...codec import InputError, Settings
from ...codec.internal import NOISE_RANGE, parse_noise
from ...formats.internal import parse_data_rate, parse_quota
from .._common.sockets import is_local

# The settings that together choose a codec.
_CHOICE = frozenset({"bits", "plain", "max_noise", "lossless"})
# `metrics = false` turns them off.
_SWITCHES = frozenset({"plain", "lossless", "insecure", "metrics"})
_SWITCH = TypeAdapter(bool)
_MANUAL = "Settings in docs/operations.md"
_DAY = 86_400
# Each priority has a connection and a heartbeat of its own.
_MOST_PRIORITIES = 8
# Less than this is a few heartbeats and a span or two.
_SMALLEST_QUOTA = 20_000
# Twice what a lane's slowest heartbeats take in a day.
_SMALLEST_LINK_QUOTA = 5e6


def _bits_a_second(text: object) -> float:
    # A bare number, or MB/s, is too easily out by a factor of eight or a million.
    rate = parse_data_rate(str(text))
    if not rate or rate.unit != "bit" or rate.seconds not in (None, 1) or rate.bits < 10_000:
        raise ValueError(f"{text!r} is not a link rate: write it like 50Mbit/s, 10kbit/s or more")
    return rate.bits


def _endpoint(text: str) -> str:
    is_local(text)
    return text


def _host_and_port(value: object) -> tuple[str, int]:
    host, _, port = str(value).rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 65536):
        raise ValueError(f"{value!r} is not an address: write it like 9101 or 0.0.0.0:9101")
    return host.strip("[]") or "127.0.0.1", int(port)


def _is_inside(inner: Path, outer: Path) -> bool:
    return inner.resolve().is_relative_to(outer.resolve())


Endpoint = Annotated[str, AfterValidator(_endpoint)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Size = Annotated[ByteSize, Field(ge=64_000)]


class _SettingsTable(BaseModel):
    @field_validator("*", mode="before")
    @classmethod
    def _check_switch(cls, value: object, info: ValidationInfo) -> object:
        # Pydantic would take true for the number 1.
        if isinstance(value, bool) and info.field_name not in _SWITCHES:
            raise ValueError("it is no switch: give it a value, or leave it out")
        return value


class Codec(_SettingsTable):
    model_config = ConfigDict(extra="forbid")
    bits: int | None = None
    plain: bool | None = None
    max_noise: Annotated[float, BeforeValidator(lambda v: parse_noise(str(v)))] | None = None
    lossless: bool | None = None
    window: int | None = None
    band: tuple[float, float] | None = None
    frame_samples: int | None = None

    def stated(self) -> dict[str, Any]:
        return {k: value for k in Codec.model_fields if (value := getattr(self, k)) is not None}


class StreamTable(Codec):
    priority: Annotated[int, Field(ge=-999, le=999)] | None = None


def _from_label(value: object) -> dict[str, Any]:
    if isinstance(value, dict):
        return value
    if not isinstance(value, str):
        raise InputError(f'{value!r} is no codec: write it like "lossless" or {{ bits = 4 }}')
    settings = Settings.from_label(value)
    if settings.max_noise:
        return {"max_noise": value.removeprefix("budget-")}
    return {"bits": settings.bits, "plain": settings.plain, "lossless": settings.lossless}


def _is_off(switch: object) -> bool:
    """A variable's value is still text here."""
    with suppress(ValidationError):
        return not _SWITCH.validate_python(switch)
    return False


def _chooses_codec(layer: Mapping[str, Any]) -> bool:
    """A switch that is off chooses none: it cancels only itself."""
    stated = (key for key in _CHOICE if layer.get(key) is not None)
    return any(not (key in _SWITCHES and _is_off(layer[key])) for key in stated)


def _overlay(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """A choice of codec replaces the one below it whole, as the two could not be combined."""
    hidden = _CHOICE if _chooses_codec(above) else frozenset()
    merged = {**{k: value for k, value in below.items() if k not in hidden}, **above}
    upper, lower = above.get("streams"), below.get("streams")
    if isinstance(upper, dict) and isinstance(lower, dict):
        # The upper layer's patterns come first.
        merged["streams"] = {**upper, **lower, **upper}
        for name in upper.keys() & lower.keys():
            merged["streams"][name] = _overlay(_from_label(lower[name]), _from_label(upper[name]))
    return merged


def _complaint(item: Mapping[str, Any], model: type[BaseModel]) -> str:
    """One of pydantic's errors, with a remedy."""
    where, place = ".".join(map(str, item["loc"])), item["loc"]
    if item["type"] == "missing" and len(place) == 1:
        return f"{where} is missing: give --{where}"
    if item["type"] == "extra_forbidden":
        known = (model if len(place) == 1 else StreamTable).model_fields
        alike = get_close_matches(place[-1], known, n=1)
        return f"{where} is not a setting: " + (f"write {alike[0]}" if alike else f"see {_MANUAL}")
    if item["type"] == "value_error":
        return f"{where}: " * bool(where) + str(item["ctx"]["error"])
    cause = item["msg"].replace("Input", "it")
    return f"{where} cannot be {item['input']!r} ({cause}): correct it, see {_MANUAL}"


class DaemonConfig(BaseSettings, _SettingsTable):
    key: Path | None = None
    allow: Path | None = None
    insecure: bool = False
    metrics: Annotated[Any, AfterValidator(lambda v: v and _host_and_port(v))] = None
    stopped_after: Seconds = 600
    marker: str = Field(".sem", pattern=r"^\.\w{1,16}$")

    @classmethod
    def load(cls, file: Path | None, flags: Mapping[str, Any]) -> Self:
        prefix = cls.model_config.get("env_prefix", "")
        for name in os.environ:
            if name.startswith(prefix) and name[len(prefix) :].lower() not in cls.model_fields:
                raise InputError(f"{name} is not a setting: check its spelling")
        try:
            from_file = tomllib.loads(file.read_text("utf-8-sig")) if file else {}
        except OSError as error:
            raise InputError(f"{file} cannot be read ({error.strerror}): check --config") from None
        except UnicodeDecodeError:
            raise InputError(f"{file} is in another encoding: save it as UTF-8") from None
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"{file} is not valid TOML: {error}") from None
        given = {name: value for name, value in flags.items() if value is not None}
        try:
            values = _overlay(_overlay(from_file, EnvSettingsSource(cls)()), given)
            return cls.model_validate(values)
        except SettingsError as error:
            raise InputError(f"the environment is invalid ({error}): write it as JSON") from None
        except ValidationError as error:
            complaints = [_complaint(item, cls) for item in error.errors()[:3]]
            raise InputError(f"invalid setting: {'. '.join(complaints)}") from None

    @classmethod
    def settings_customise_sources(cls, *sources: Any, **named: Any) -> tuple[Any, ...]:
        """`load` has merged the environment already."""
        return (named["init_settings"],)

    @model_validator(mode="after")
    def _check_marker(self) -> Self:
        if self.marker.lower() == ".tpk":
            raise ValueError("a marker named .tpk would replace its file: choose another suffix")
        return self


class UplinkConfig(DaemonConfig, Codec):
    model_config = SettingsConfigDict(env_prefix="TODPACK_UPLINK_", env_ignore_empty=True)
    spool: Path
    ingest: Endpoint = "tcp://127.0.0.1:5555"
    ground: Endpoint | None = None
    ground_key: Path | None = None
    pickup: Path | None = None
    pickup_after: Seconds = 600
    name: str = Field("", max_length=100)
    threads: int = Field(2, ge=1, le=256)
    link_rate: Annotated[float, BeforeValidator(_bits_a_second)] | None = None
    # Rate × round trip for over 300 Mbit/s at 800 ms. The other defaults are round figures.
    link_window: Size = ByteSize(32 << 20)
    link_timeout: Seconds = 30
    spool_limit: Size | None = None
    segment_size: Size = ByteSize(64 << 20)
    flush_after: Seconds = 10
    max_hold: Seconds = 600
    stale_after: Seconds = 36 * 3600
    quota: Annotated[float, BeforeValidator(lambda v: parse_quota(str(v)))] | None = None
    quota_window: Annotated[float, Field(ge=1, le=366 * _DAY)] = _DAY
    keep: Path | None = None
    keep_limit: Size | None = None
    streams: dict[str, Annotated[StreamTable, BeforeValidator(_from_label)]] = {}

    @property
    def window_quota(self) -> float | None:
        """In bytes. `quota` itself is that of a day."""
        return self.quota and self.quota * self.quota_window / _DAY

    @property
    def ceiling(self) -> float:
        return self.max_noise or NOISE_RANGE[1]

    @property
    def priorities(self) -> set[int]:
        return {0, *(table.priority or 0 for table in self.streams.values())}

    def settings_for(self, stream: str, level: float | None = None) -> Settings:
        """With a quota, `level` is the budget of the streams that have no codec of their own."""
        shared = {"max_noise": level or self.ceiling} if self.quota else {}
        return Settings(**_overlay(self.stated() | shared, self._own_settings(stream)))

    def shares_level(self, stream: str) -> bool:
        return not _chooses_codec(self._own_settings(stream))

    def priority_of(self, stream: str) -> int:
        return next((t.priority for t in self._tables(stream) if t.priority is not None), 0)

    def _own_settings(self, stream: str) -> dict[str, Any]:
        """Each from the first table that gives it. An empty table hides the later ones."""
        own: dict[str, Any] = {}
        for table in reversed(self._tables(stream)):
            own = _overlay(own, table.stated()) if table.model_fields_set else {}
        return own

    def _tables(self, stream: str) -> list[StreamTable]:
        """That of the stream's own name, and then those of the patterns that it matches."""
        own = [self.streams[stream]] if stream in self.streams else []
        return own + [table for name, table in self.streams.items() if fnmatchcase(stream, name)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.ground is None) == (self.pickup is None):
            raise ValueError("the data needs one way out: give either --ground or --pickup")
        if self.pickup and (self.link_rate or self.ground_key):
            raise ValueError("--link-rate and --ground-key do nothing with --pickup: drop them")
        if self.pickup and self._is_in_spools_own(self.pickup):
            raise ValueError("the pickup folder is the spool's outbox or journal: choose another")
        if self.key and not (self.allow or self.ground_key):
            raise ValueError("--key alone protects nothing: add --ground-key, --allow or both")
        for codec in (Codec(), *self.streams.values()):
            Settings(**_overlay(self.stated(), codec.stated()))
        if len(self.priorities) > _MOST_PRIORITIES:
            raise ValueError(f"there are too many priorities: use {_MOST_PRIORITIES}, with 0")
        return self

    @model_validator(mode="after")
    def _check_quota(self) -> Self:
        if self.quota and (self.bits is not None or self.plain or self.lossless):
            raise ValueError(
                "--quota chooses the noise itself: drop --bits, --plain and --lossless, or give "
                "them to single streams with --stream"
            )
        if (size := self.window_quota) and size < _SMALLEST_QUOTA:
            raise ValueError(
                f"the quota is only {size:,.0f} bytes in a quota_window: raise one of the two"
            )
        if self.quota and self.ground and self.quota < _SMALLEST_LINK_QUOTA * len(self.priorities):
            raise ValueError("the link's heartbeats would take most of the quota: raise it")
        return self

    @model_validator(mode="after")
    def _check_keep(self) -> Self:
        if self.keep_limit and not self.keep:
            raise ValueError("--keep-limit does nothing alone: add --keep DIR")
        if not self.keep:
            return self
        # The oldest files in it are removed, and readers take all that is in it for an archive.
        holds = [one for one in (self.spool, self.pickup) if one and _is_inside(one, self.keep)]
        is_carried = self.pickup and _is_inside(self.keep, self.pickup)
        if holds or is_carried or self._is_in_spools_own(self.keep):
            raise ValueError("--keep overlaps the spool or the pickup folder: choose another")
        return self

    def _is_in_spools_own(self, folder: Path) -> bool:
        own = ("journal", "outbox", "answers", *(f"outbox.p{number}" for number in self.priorities))
        return any(_is_inside(folder, self.spool / name) for name in own)


class GroundConfig(DaemonConfig):
    model_config = SettingsConfigDict(env_prefix="TODPACK_GROUND_", env_ignore_empty=True)
    archive: Path
    listen: Endpoint | None = None
    inbox: Path | None = None
    publish: Endpoint | None = None
    allow_subscribers: Path | None = None
    # The link is up once a day. These allow for a pass that is half a day late.
    silent_after: Seconds = 36 * 3600
    stopped_after: Seconds = 36 * 3600
    subscriber_queue: Size = ByteSize(128 << 20)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.listen or self.inbox):
            raise ValueError("the data needs a way in: give --listen, --inbox or both")
        if self.inbox and _is_inside(self.inbox, self.archive):
            raise ValueError("the inbox is inside the archive: choose a folder outside it")
        if self.key and not (self.allow or self.allow_subscribers):
            raise ValueError("--key alone protects nothing: add --allow or --allow-subscribers")
        return self
