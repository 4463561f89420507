"""docs/files.md, run as it is written."""

import re

import numpy as np
from numpy.testing import assert_array_equal

from support import ROOT
from support.daemons import Site
from support.files import START, load, noise, ok
from support.walk_through import run_line
from todpack import formats
from todpack.formats._common.g3_library import g3_core
from todpack.service import Producer

PAGE = (ROOT / "docs" / "files.md").read_text()
*SCRIPTS, PIPELINE = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def test_commands_and_scripts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines():
        run_line(line)
    names = {}
    for script in SCRIPTS:
        exec(script, names)
    assert load("part.h5").data.shape == (9, 30 * 152.6)
    assert_array_equal(names["part"], load("decoded.npz").data[:8, 1000:2000])


def test_an_spt3g_pipeline_reaches_an_archive_that_is_read_while_the_ground_runs(tmp_path):
    core, data = g3_core(), noise(3, 3000, "int32")
    frames = [core.G3Frame(core.G3FrameType.Observation)]
    for first, late in ((0, 0), (1000, 0), (2000, 763)):
        ends = [(START + (first + late + at) / 152.6) * 1e8 for at in (0, 999)]
        scan = np.ascontiguousarray(data[:, first : first + 1000])
        frames.append(core.G3Frame(core.G3FrameType.Scan))
        frames[-1]["RawTimestreams_I"] = core.G3TimestreamMap(
            ["a", "b", "c"], scan, *(core.G3Time(round(end)) for end in ends)
        )
    pipe = core.G3Pipeline()
    pipe.Add(lambda frame: [frames.pop(0)] if frames else [])
    with Site(tmp_path) as site:
        site.ground()
        uplink = site.uplink("--lossless").ready()
        script = PIPELINE.replace("tcp://127.0.0.1:5555", site.ingest)
        exec(script, {"Producer": Producer, "formats": formats, "pipe": pipe})
        uplink.drained()
        assert "gap of 763 samples" in ok("decompress", site.archive, tmp_path / "a.npz").err
    with np.load(tmp_path / "a.npz") as back:
        assert_array_equal(back["data"], data)
        assert (list(back["names"]), back["start"]) == (["a", "b", "c"], START)
