"""The names of drop files: SPOOL-NUMBER-TIME.tpk, or SPOOL-NUMBER-TIME.LANE.tpk."""

import re
from typing import NamedTuple

_NAME = re.compile(r"([0-9a-f]{8})-(\d{12})-(\d{1,20})(?:\.(p-?\d+|answers))?\.tpk", re.ASCII)


class DropFile(NamedTuple):
    """What a name says. `number` counts the lane's files, and `made` is a Unix time."""

    spool: str
    number: int
    made: int
    lane: str


def drop_name(spool: str, number: int, made: int | None, lane: str) -> str:
    """Without a time, it is a pattern."""
    return f"{spool}-{number:012}-{'*' if made is None else made}{lane and '.' + lane}.tpk"


def drop_file(name: str) -> DropFile | None:
    found = _NAME.fullmatch(name)
    return DropFile(found[1], int(found[2]), int(found[3]), found[4] or "") if found else None
