"""Checks as tables of text, for the terminal and the page alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..check import CHECK_KINDS, Check

_VERDICTS = {True: "pass", False: "FAIL"}


@dataclass(frozen=True)
class Cell:
    text: str
    note: str = ""
    passed: bool | None = None


@dataclass(frozen=True)
class CheckTable:
    """The first `labels` columns name the row."""

    title: str
    rule: str
    header: list[str]
    rows: list[list[Cell]]
    labels: int


def table_of(checks: Sequence[Check], test: str, noise: str | None = None) -> CheckTable:
    """One test's checks, with a column for each codec."""
    chosen = [c for c in checks if c.test == test and noise in (None, c.noise)]
    codecs = list(dict.fromkeys(check.codec for check in chosen))
    grid: dict[tuple[str, str, str], dict[str, Cell]] = {}
    for check in chosen:
        cell = Cell(
            _measured(check) + " FAIL" * (check.passed is False), _expected(check), check.passed
        )
        grid.setdefault((check.noise, _depth(check), check.subject), {})[check.codec] = cell
    header = ["noise", "hits", ""]
    # A label that is the same in every row says nothing.
    varied = [at for at in range(3) if at == 2 or len({key[at] for key in grid}) > 1]
    rows = [
        [Cell(key[at]) for at in varied] + [cells.get(codec, Cell("")) for codec in codecs]
        for key, cells in grid.items()
    ]
    rows = _expected_once(rows)
    title = CHECK_KINDS[test].title + (f": {noise}" if noise else "")
    names = [header[at] for at in varied] + ["" if codec == "none" else codec for codec in codecs]
    return CheckTable(title, CHECK_KINDS[test].rule, names, rows, len(varied))


def summary(checks: Sequence[Check]) -> CheckTable:
    rows = []
    for name, test in CHECK_KINDS.items():
        if judged := [c for c in checks if c.test == name and c.passed is not None]:
            passes = sum(bool(check.passed) for check in judged)
            verdict = Cell(_VERDICTS[passes == len(judged)], passed=passes == len(judged))
            rows.append(
                [Cell(test.title), Cell(test.rule), Cell(f"{passes}/{len(judged)}"), verdict]
            )
    return CheckTable("Summary", "", ["test", "tolerance", "passed", ""], rows, 2)


def failures(checks: Sequence[Check]) -> list[str]:
    return [
        f"{CHECK_KINDS[c.test].title}: {c.codec}, {c.noise}, {c.subject}"
        + (f", {_depth(c)} hits" if c.hits else "")
        + f": {_measured(c)}, expected {_expected(c)} within {_number(c, c.tolerance or 0)}"
        for c in checks
        if c.passed is False
    ]


def verdict(checks: Sequence[Check]) -> str:
    judged = [check.passed for check in checks if check.passed is not None]
    if all(judged):
        return f"PASS: all {len(judged)} checks are within their tolerances."
    return f"FAIL: {judged.count(False)} of {len(judged)} checks are outside their tolerances."


def _expected_once(rows: list[list[Cell]]) -> list[list[Cell]]:
    """Where each column expects one value all the way down, that becomes a row of its own."""
    notes = [{cell.note for cell in column if cell.text} for column in zip(*rows, strict=True)]
    if not rows or any(len(column) > 1 for column in notes):
        return rows
    last = [Cell("expected"), *(Cell("".join(column)) for column in notes[1:])]
    return [[replace(cell, note="") for cell in row] for row in rows] + [last]


def _depth(check: Check) -> str:
    return f"{check.hits or 0:,}" + (" drawn" if check.method == "drawn" else "")


def _measured(check: Check) -> str:
    value = _number(check, check.value)
    if not check.error:
        return value
    return f"{value.removesuffix('%')} ± {_number(check, check.error)}"


def _expected(check: Check) -> str:
    if check.expected is None:
        return ""
    if check.test == "flux" and check.tolerance and not check.expected:
        return f"0 ± {_number(check, check.tolerance)}"
    scale, unit = _unit(check)
    return f"{'≤ ' * check.at_most}{scale * check.expected:z,.{2 if unit else 3}f}{unit}".replace(
        "-", "−"
    )


def _unit(check: Check) -> tuple[int, str]:
    return (100, "%") if CHECK_KINDS[check.test].percent else (1, "")


def _number(check: Check, value: float) -> str:
    """To as many places as show two digits of the check's error, and three at most."""
    scale, unit = _unit(check)
    places = 3
    if 0 < check.error < math.inf:
        places = min(3, max(0, 1 - math.floor(math.log10(scale * check.error))))
    return f"{scale * value:z,.{places}f}{unit}".replace("-", "−")
