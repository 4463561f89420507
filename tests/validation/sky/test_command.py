import base64
import json
import re
import resource
import subprocess
import sys

import pytest

from support import todpack
from todpack.validation._sky.check import CHECK_KINDS

SMALL = ("--nside", 2048, "--area", 8, "--hits", 160)


@pytest.fixture(scope="module")
def validated(tmp_path_factory):
    page = tmp_path_factory.mktemp("report") / "sky.html"
    result = todpack(
        "validate", *SMALL, "--max-noise", "2%", "--json", "--report", page, timeout=600
    )
    return result, page


def test_the_real_codecs_pass_every_test(validated):
    result, page = validated
    found = json.loads(result.stdout)
    rows, checks = found["rows"], found["checks"]
    assert [check for check in rows + checks if check["passed"] is False] == []
    assert (result.returncode, found["passed"]) == (0, True)
    assert {check["test"] for check in checks} | {"increase"} == set(CHECK_KINDS)

    assert {row["noise"] for row in rows} == {"white", "1/f", "1/f-152Hz", "raw"}
    assert {row["channel"] for row in rows} == {"TT", "EE", "BB"}
    codecs = {"plain-1", "plain-2", "plain-3", "default-3", "budget-2%"}
    assert {row["codec"] for row in rows} == codecs
    assert all(row["method"] == "drawn" for row in rows if row["hits"] > 200)
    assert max(row["hits"] for row in rows) == 102_400_000
    for row in rows:
        if (row["noise"], row["codec"]) == ("white", "plain-3"):
            assert abs(row["increase"] - 0.01774) < 5 * row["error"] < 0.005
        if (row["noise"], row["codec"]) == ("raw", "plain-3"):
            assert row["increase"] > 0.1

    html = page.read_text(encoding="utf-8")
    assert "PASS: all" in html
    links = re.findall(r'(?:src|href)="([^"]*)"', html)
    assert all(link.startswith("data:") for link in links)
    images = [base64.b64decode(link.partition(",")[2]) for link in links]
    assert sum(image.startswith(b"\x89PNG") for image in images) == 11


def test_what_will_not_fit_in_memory_is_refused(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (16 << 30, 16 << 30))

    page = tmp_path / "sky.html"
    result = todpack(
        "validate", "--nside", 8192, "--area", 2500, "--report", page, preexec_fn=limit
    )
    assert result.returncode == 1
    assert re.search("need about .* GB of memory.*lower --area", result.stderr)
    assert not list(tmp_path.iterdir())


def test_an_existing_report_is_kept_and_no_work_is_begun(tmp_path):
    page = tmp_path / "sky.html"
    page.write_text("mine")
    result = todpack("validate", "--preset", "paper", "--report", page, timeout=60)
    assert (result.returncode, page.read_text()) == (1, "mine")
    assert "--force" in result.stderr


def test_a_missing_extra_names_the_install_command():
    script = "import sys; sys.modules['camb'] = None; from todpack.cli import main; main()"
    result = subprocess.run(
        [sys.executable, "-c", script, "validate"], capture_output=True, text=True
    )
    assert result.returncode == 1
    assert "pip install 'todpack[validation]'" in result.stderr
    assert "Traceback" not in result.stderr
