"""docs/replay.md, run as it is written. Clusters and uplinks have tests of their own."""

import re
import shlex

import pytest

from support import ROOT
from support.replay import run, strict_json
from support.walk_through import run_line

PAGE = (ROOT / "docs" / "replay.md").read_text()


def keys(value):
    if isinstance(value, dict):
        return set(value) | keys(list(value.values()))
    return set().union(*map(keys, value)) if isinstance(value, list) else set()


def test_commands_script_and_json_keys(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines():
        if not line.startswith("todpack "):
            run_line(line)
        elif "--jobs" not in line:
            result = run(*shlex.split(line.partition(">")[0])[1:])
            assert result.code == 0, result.err
            if "--json" in line:
                assert keys(strict_json(result.out)) <= set(re.findall(r"`(\w+)`", PAGE))
    for script in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(script, {})
