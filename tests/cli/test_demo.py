import os
import re
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest

from support.replay import BARE_TODPACK


@contextmanager
def demo(folder, **environment):
    process = subprocess.Popen(
        [*BARE_TODPACK, "demo"],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
        assert not list(folder.iterdir())
        with pytest.raises(ProcessLookupError):
            os.killpg(process.pid, 0)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def test_the_demo_measures_what_came_through_and_leaves_nothing(tmp_path):
    with demo(tmp_path, TODPACK_UPLINK_PICKUP=str(tmp_path / "mine")) as process:
        out, err = process.communicate(timeout=400)
    assert process.returncode == 0, err

    def figure(name):
        return float(re.search(rf"^{name} +([\d.]+)", out, re.MULTILINE)[1])

    assert len(set(re.findall(r"process (\d+)", out)) - {str(process.pid)}) == 2
    assert 9.5 < figure("ratio") < 32 / 3
    assert 1.5 < figure("noise increase") < 2.2
    assert 99 < figure("planet's flux") < 101
    assert figure("throughput") > 0
    assert re.search("the planet's crossing, 1,400 detectors .*: back exact", out.splitlines()[-1])


@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)]
)
def test_an_interrupted_demo_leaves_nothing(tmp_path, send, number):
    with demo(tmp_path) as process:
        assert any(line.startswith("Ground station running") for line in process.stdout)
        send(process.pid, number)
        err = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    assert "Traceback" not in err
