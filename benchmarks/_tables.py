"""What the codec's benchmarks share: choosing sections, and tables in Markdown."""

import argparse
from collections.abc import Collection, Iterable


def add_sections(parser: argparse.ArgumentParser, names: Collection[str]) -> None:
    parser.add_argument(
        "--only",
        nargs="+",
        choices=list(names),
        default=list(names),
        metavar="SECTION",
        help=f"run only these of: {', '.join(names)}",
    )


def print_table(title: str, header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    lines = [list(header), *map(list, rows)]
    first, *widths = (max(3, *map(len, column)) for column in zip(*lines, strict=True))
    lines.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    print(f"\n{title}\n")
    for name, *cells in lines:
        print("|", " | ".join([name.ljust(first), *map(str.rjust, cells, widths)]), "|", flush=True)
