import base64
import os
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest

from support.replay import BARE_TODPACK, replay_json, rows, run, save, strict_json
from todpack.cli import _console
from todpack.validation import simulate

QUICK = ("--bits", 3, "--no-peers")


def test_the_table_has_a_row_for_each_setting(tmp_path):
    path = save(tmp_path / "a.npz")
    result = run("replay", path, "--no-peers")
    assert result.code == 0
    assert "20 detectors × 6,000 samples at 152.6 Hz" in result.out
    lines = {line.split()[0]: line.split() for line in result.out.splitlines() if line}
    found = rows(replay_json(path, "--no-peers")["total"])
    assert {"plain-3", "default-1", "default-3", "budget-1%", "lossless"} <= found.keys()
    for label, row in found.items():
        assert float(lines[label][1]) == pytest.approx(row["bits_per_sample"], abs=0.001)
    assert lines["default-3"][4] == f"{found['default-3']['noise_increase_median']:.2%}"


def test_folders_and_globs_and_bad_files_among_good_ones(tmp_path):
    good = [save(tmp_path / name) for name in ("a b.npz", "night/Süd [1].npz")]
    (tmp_path / "cut.npz").write_bytes(good[0].read_bytes()[:5000])
    (tmp_path / "empty.NPY").touch()
    (tmp_path / "notes.txt").write_text("not a recording")
    save(tmp_path / "none.npz", np.zeros((3, 0)))
    result = run("replay", tmp_path, tmp_path / "missing.npz", *QUICK, "--json")
    report = strict_json(result.out)
    assert result.code == 1
    assert [file["file"] for file in report["files"]] == list(map(str, good))
    failed = [failure["file"] for failure in report["failed"]]
    assert failed == [
        str(tmp_path / n) for n in ("cut.npz", "empty.NPY", "none.npz", "missing.npz")
    ]
    assert all(name in result.err for name in failed)
    assert "4 of 6 files" in result.err
    assert len(replay_json(tmp_path / "**" / "*d*.npz", *QUICK)["files"]) == 1


def test_without_a_rate_there_is_no_daily_volume_and_no_quota(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, simulate(4, 1000))
    assert replay_json(path, *QUICK)["total"]["codecs"][0]["gb_per_day"] is None
    assert "--rate" in replay_json(path, *QUICK, "--quota", "1GB", code=1)["failed"][0]["error"]
    assert replay_json(path, *QUICK, "--quota", "1GB", "--rate", 100)["quota"]["best"]


def test_a_time_column_is_never_quantised(tmp_path):
    path = save(tmp_path / "a.npz", time=1.7e9 + np.arange(6000.0))
    assert "never quantised" in run("replay", path, "--signal", "time").err
    assert run("replay", path, "--signal", "time", "--lossless", "--no-peers").code == 0


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (("--max-noise", 1), "such as 1%"),
        (("--bits", 9), "1 to 8"),
        (("--quota", 150), "150GB/day"),
        (("--rate", 0), "--rate"),
        (("--jobs", 0), "at least 1"),
        (("--jobs", 2, "--scheduler", "tcp://127.0.0.1:1"), "choose one"),
        (("--speed", "real"), "add --to"),
        (("--to", "tcp://127.0.0.1:1", "--bits", 2), "drop --bits"),
        (("--to", "tcp://127.0.0.1:1", "--speed", 0), "real, full"),
    ],
)
def test_bad_options(tmp_path, flags, advice):
    result = run("replay", save(tmp_path / "a.npz"), *flags)
    assert (result.code, result.out) == (1, "")
    assert advice in result.err


def test_long_work_shows_progress_in_a_log(tmp_path, monkeypatch):
    monkeypatch.setattr(_console, "_LOG_SECONDS", 0)
    path = save(tmp_path / "a.npz")
    result = run("replay", path, "--bits", 2, *QUICK, "--json")
    assert f"50% {path}" in result.err
    assert strict_json(result.out)["files"]


def test_the_base_install_replays_and_says_what_the_rest_needs(tmp_path):
    def bare(*arguments):
        command = [*BARE_TODPACK, "replay", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=300)

    paths = [save(tmp_path / name) for name in ("a.npz", "b.npz")]
    total = strict_json(bare(*paths, "--bits", 3, "--json").stdout)["total"]
    assert list(rows(total)) == ["default-3", "zstandard"]
    assert "todpack[validation]" in bare(*paths, "--report", tmp_path / "a.html").stderr
    assert "todpack[cluster]" in bare(*paths, "--jobs", 2).stderr


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    pytest.importorskip("matplotlib")
    names = ["<script>alert(1)</script>", "Süd $x^$", "[bold]c"]
    path = save(tmp_path / os.fsdecode(b"<i>\xff.npz"), simulate(3, 3000), names=names)
    report = tmp_path / "report.html"
    result = run("replay", path, tmp_path / "gone.npz", *QUICK, "--report", report)
    page = Page(report)
    assert result.code == 1
    assert not page.tags & {"script", "i"}
    assert set(names) <= set(page.text)
    assert str(tmp_path / "gone.npz") in page.text
    assert all(link.startswith("data:") for link in page.links)
    images = [link.partition(",")[2] for link in page.links if "image/png" in link]
    assert len(images) == 4
    assert {"Error over noise, by frequency", "floor"} <= set(page.text)
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)


def test_the_report_replaces_nothing_unasked(tmp_path):
    pytest.importorskip("matplotlib")
    path, report = save(tmp_path / "a.npz", np.zeros((2, 600))), tmp_path / "report.html"
    report.write_text("mine")
    assert "--force" in run("replay", path, *QUICK, "--report", report).err
    assert "input itself" in run("replay", path, *QUICK, "--report", path, "--force").err
    assert report.read_text() == "mine"
    assert run("replay", path, *QUICK, "--report", report, "--force").code == 0
    assert "todpack replay" in report.read_text()
