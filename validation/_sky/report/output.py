"""Results for the terminal, for programs and as a page."""

import json
import math
from dataclasses import asdict
from functools import partial
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..._report import draw, render
from ..check import Check
from ..checks.raw_array import NAME as RAW
from ..config import SkyConfig
from ..context import Results
from ..estimators.theory import scan_increase
from ..simulation.noise import DENSE, REAL, WHITE
from ..simulation.round_trip import PLAIN
from .tables import Cell, CheckTable, failures, summary, table_of, verdict

_NOISES = (WHITE.name, DENSE.name, REAL.name, RAW)
_PRINTED = ("halves", "leakage", "floor", "receipt", "size", "moments", "flux", "lossless")
_STYLES = {True: "green", False: "bold red", None: ""}
# Output that is not a terminal has no width, and rich's default of 80 would wrap the cells.
_LOG_WIDTH = 120


def print_tables(config: SkyConfig, results: Results) -> None:
    console, checks = Console(highlight=False, markup=False), results.checks
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    console.print(
        f"NSIDE {config.nside}, {config.area:g} deg², ℓ from {config.band[0]} to {config.band[1]}, "
        f"seed {config.seed}. Expected values are in brackets. "
        "Drawn maps come from level counts.\n"
    )
    tables = [table_of(checks, "increase", noise) for noise in _NOISES]
    tables += [table_of(checks, test) for test in _PRINTED]
    for table in (*tables, summary(checks)):
        console.print(_for_terminal(table))
        console.print()
    for line in failures(checks):
        console.print(f"FAIL {line}", style=_STYLES[False])
    console.print(verdict(checks), style=_STYLES[results.passed])


def as_json(config: SkyConfig, results: Results) -> str:
    rows, others = [], []
    for check in results.checks:
        fields = _fields(check)
        if check.test == "increase":
            names = {"subject": "channel", "value": "increase"}
            rows.append({names.get(k, k): v for k, v in fields.items() if k != "test"})
        else:
            others.append(fields)
    whole = {"rows": rows, "checks": others, "settings": asdict(config), "passed": results.passed}
    return json.dumps(whole, indent=1)


def as_page(config: SkyConfig, results: Results) -> str:
    checks = results.checks
    return render(
        "_sky/report/output.html",
        title="Compression, judged in maps and spectra",
        config=config,
        passed=results.passed,
        verdict=verdict(checks),
        failures=failures(checks),
        summary=summary(checks),
        table=partial(table_of, checks),
        figures=results.figures,
        draw=draw,
        dense=[scan_increase(settings, DENSE, config.band) for settings in PLAIN],
        real=[scan_increase(settings, REAL, config.band) for settings in PLAIN],
    )


def _fields(check: Check) -> dict[str, Any]:
    """JSON has no NaN or infinity, so what a broken codec made of a value is null."""
    fields = asdict(check) | {"passed": check.passed}
    odd = [name for name, v in fields.items() if isinstance(v, float) and not math.isfinite(v)]
    return fields | dict.fromkeys(odd)


def _for_terminal(table: CheckTable) -> Table:
    """Tight enough for 80 columns."""
    shown = Table(title=table.title, title_justify="left", title_style="bold", box=None)
    shown.collapse_padding, shown.pad_edge = True, False
    for index, name in enumerate(table.header):
        shown.add_column(name, justify="left" if index < table.labels else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*map(_text, row))
    return shown


def _text(cell: Cell) -> Text:
    note = f"\n({cell.note})" if cell.note else ""
    return Text.assemble((cell.text.replace(" ± ", "±"), _STYLES[cell.passed]), (note, "dim"))
