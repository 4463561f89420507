"""Imports run one way: cli → service | validation → formats → codec."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest

from support import ROOT

MAY_IMPORT = {
    "cli": {"service", "validation", "formats", "codec"},
    "service": {"formats", "codec"},
    "validation": {"formats", "codec"},
    "formats": {"codec"},
    "codec": set(),
}


def imported_packages(path):
    package = ".".join(["todpack", *path.relative_to(ROOT).parent.parts])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = ""
            if isinstance(node, ast.ImportFrom):
                prefix = resolve_name("." * node.level + (node.module or ""), package) + "."
            for alias in node.names:
                top, *rest = (prefix + alias.name).split(".")
                if top == "todpack":
                    yield from rest[:1]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    found = {name for path in (ROOT / package).rglob("*.py") for name in imported_packages(path)}
    assert package in found
    assert found - {package} <= MAY_IMPORT[package]


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "todpack.cli", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "zmq"}
