"""The architecture that docs/architecture.md describes, held against the imports."""

import ast
import subprocess
import sys
import tomllib
from collections import Counter
from importlib.util import resolve_name

import pytest

from support import ROOT

PACKAGES = ("codec", "formats", "service", "validation", "cli")
SOURCES = [path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))]

# What each folder holds, lowest first. Each imports only those before it, and those that are
# joined by | do not import each other.
ORDER = {
    "": "codec formats service|validation cli",
    "codec": "_errors _dtypes _settings _threads _simd _container _model _coders _payload "
    "_analysis _frames _spans _encoder|_decoder _compress internal",
    "codec/_analysis": "deglitch|rounding prepare noise|prediction cleaning|modes|measured "
    "step_size lattice|rescue fixed_rate pipeline encode_body|context grids",
    "formats": "_common _signal _readers|_archive _writers|_original _open|_parallel "
    "_compress|_zarr|_g3_sender internal",
    "service": "_common _protocol _daemon|_clients|_archive _uplink|_ground internal",
    "validation": "_floor _measures _audit|_report _peer_libraries _simulate _peers "
    "_replay|_sky internal",
    "validation/_sky": "workers check paper_tables sphere simulation estimators config context "
    "figures checks report run",
}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports(path):
    """Each name that a module imports from todpack, as its path's parts."""
    package = ".".join(["todpack", *path.relative_to(ROOT).parent.parts])
    for node in nodes(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = ""
            if isinstance(node, ast.ImportFrom):
                prefix = resolve_name("." * node.level + (node.module or ""), package) + "."
            for alias in node.names:
                top, *rest = (prefix + alias.name).split(".")
                if top == "todpack":
                    yield tuple(rest)


EDGES = [
    (path.relative_to(ROOT).with_suffix("").parts, target)
    for path in SOURCES
    for target in imports(path)
]


@pytest.mark.parametrize("folder", ORDER)
def test_imports_run_one_way(folder):
    inside = tuple(filter(None, folder.split("/")))
    depth = len(inside)
    ranks = {
        name: rank for rank, names in enumerate(ORDER[folder].split()) for name in names.split("|")
    }
    present = {source[depth] for source, _ in EDGES if source[:depth] == inside}
    assert present - {"__init__"} <= set(ranks), "give each new module or folder a place in ORDER"
    crossings = {
        (source[depth], target[depth])
        for source, target in EDGES
        if source[:depth] == target[:depth] == inside
        and source[depth] not in (target[depth], "__init__")
    }
    assert crossings
    assert [(a, b) for a, b in crossings if ranks[a] <= ranks.get(b, len(ranks))] == []


def test_no_package_imports_anothers_private_names():
    foreign = [(source, target) for source, target in EDGES if source[0] != target[0]]
    assert foreign
    assert [edge for edge in foreign if any(part.startswith("_") for part in edge[1])] == []


def test_no_class_name_means_two_things():
    names = Counter(
        node.name.lstrip("_")
        for path in SOURCES
        for node in nodes(path)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(["todpack", *path.relative_to(ROOT).parent.parts]) for path in SOURCES}
    assert set(listed) == folders


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "todpack.cli", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "zmq"}
