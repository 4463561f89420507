"""docs/adding-a-format.md, followed on a copy of formats/."""

import json
import os
import re
import shutil

import numpy as np
from numpy.testing import assert_array_equal

from support import ROOT, todpack
from support.files import START, load, noise, refused

PAGE = (ROOT / "docs" / "adding-a-format.md").read_text(encoding="utf-8")


def follow_the_steps(root):
    """Each block of code applies to the file that the text named last."""
    for match in re.finditer(r"```(python|diff)\n(.*?)```", PAGE, re.DOTALL):
        path = root / re.findall(r"`(formats/\S+\.py)`", PAGE[: match.start()])[-1]
        if match[1] == "python":
            path.write_text(match[2])
            continue
        lines = match[2].splitlines(keepends=True)
        before = "".join(line[1:] for line in lines if not line.startswith("+"))
        source = path.read_text(encoding="utf-8")
        assert source.count(before) == 1, f"{path.name} has changed: update the page"
        after = "".join(line[1:] for line in lines)
        path.write_text(source.replace(before, after), encoding="utf-8")


def test_the_toy_format(tmp_path):
    data, times = noise(2, 500, "float64"), START + np.arange(500) / 50
    header = json.dumps({"rate": 50, "columns": ["time", "az", "det0", "det1"]})
    rows = np.column_stack([times, np.linspace(0, 1, 500), *data]).astype("<f8")
    toy, packed = tmp_path / "scan.toy", tmp_path / "scan.tpk"
    toy.write_bytes(f"TOY1\n{header}\n".encode() + rows.tobytes())
    assert "unknown format" in refused("info", toy)

    # todpack is a namespace package, so this copy hides formats/ alone.
    shutil.copytree(ROOT / "formats", tmp_path / "todpack" / "formats")
    follow_the_steps(tmp_path / "todpack")
    search_path = filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(search_path)}

    assert "2 detectors × 500 samples" in todpack("info", toy, env=env).stdout
    result = todpack("compress", toy, packed, "--lossless", env=env)
    assert result.returncode == 0, result.stderr
    found = load(packed)
    assert_array_equal(found.data, data)
    assert_array_equal(found.channels["time"], times)
    assert (found.stream.names, found.stream.rate) == (("det0", "det1"), 50)
    assert list(found.channels) == ["time", "az"]

    toy.write_bytes(toy.read_bytes()[:-3])
    assert "damaged or truncated (it ends inside a row)" in todpack("info", toy, env=env).stderr
