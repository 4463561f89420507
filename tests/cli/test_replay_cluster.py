import pytest

from support import todpack
from support.daemons import endpoint
from support.replay import replay_json, run, save, strict_json, without_speeds
from todpack.formats import _parallel

pytest.importorskip("distributed")

SETTINGS = ("--bits", 3, "--max-noise", "1%", "--no-peers")


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Relative paths, which mean nothing in a worker's own folder."""
    for seed in range(4):
        save(tmp_path / "season" / f"{seed}.npz", seed=seed)
    monkeypatch.chdir(tmp_path)
    return "season"


def test_a_worker_killed_mid_run_changes_no_result(files, run_losing_a_worker):
    result = run_losing_a_worker("replay", files, *SETTINGS, "--json")
    assert result.returncode == 0, result.stderr
    assert without_speeds(strict_json(result.stdout)) == without_speeds(
        replay_json(files, *SETTINGS)
    )


def test_local_jobs_give_the_serial_results_and_report_a_bad_file(files, tmp_path):
    (tmp_path / files / "bad.npz").touch()
    result = todpack("replay", files, *SETTINGS, "--json", "--jobs", 2)
    assert result.returncode == 1
    serial = replay_json(files, *SETTINGS, code=1)
    assert without_speeds(strict_json(result.stdout)) == without_speeds(serial)


@pytest.mark.parametrize("address", [endpoint, lambda: "http://127.0.0.1", lambda: "127.0.0.1:x"])
def test_a_scheduler_that_is_not_there(files, monkeypatch, address):
    monkeypatch.setattr(_parallel, "_CONNECT_SECONDS", 0.3)
    result = run("replay", files, "--scheduler", address())
    assert result.code == 1
    assert "no Dask scheduler answers" in result.err
