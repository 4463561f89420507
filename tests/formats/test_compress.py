from pathlib import Path

import numpy as np
import pytest

from todpack.codec import InputError
from todpack.formats._compress import plan_outputs


@pytest.fixture(autouse=True)
def _recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("one/a.npy", "two/a.npy", "two/june/b.npy"):
        Path(name).parent.mkdir(exist_ok=True)
        np.save(name, np.zeros(3))


@pytest.mark.parametrize(
    ("source", "output", "written", "single_file"),
    [
        ("one/a.npy", "out.tpk", ["out.tpk"], True),
        ("one/a.npy", "out", ["out"], True),
        ("one", "out.tpk", ["out.tpk"], True),
        ("one/a.npy", "out/", ["out/a.tpk"], False),
        ("one/a.npy", "two", ["two/a.tpk"], False),
        ("one", "out", ["out/a.tpk"], False),
        ("two", "out.d", ["out.d/a.tpk", "out.d/june/b.tpk"], False),
    ],
)
def test_whether_the_output_is_a_file_or_a_folder(source, output, written, single_file):
    plan = plan_outputs([source], output)
    assert [str(path) for _, path in plan.pairs] == written
    assert plan.single_file == single_file


def test_several_recordings_cannot_share_a_file():
    with pytest.raises(InputError, match="2 recordings cannot share"):
        plan_outputs(["two"], "out.tpk")
