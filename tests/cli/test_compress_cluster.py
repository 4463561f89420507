import numpy as np

from support.files import load, noise, refused


def test_many_files_give_the_same_bytes_here_and_on_a_cluster_that_loses_a_worker(
    tmp_path, monkeypatch, run_losing_a_worker
):
    season = tmp_path / "season"
    (season / "june").mkdir(parents=True)
    np.save(season / "a.npy", noise(3, 500))
    np.savez(season / "a.npz", data=noise(3, 500, seed=1), rate=5)
    np.save(season / "june/b.npy", noise(3, 500, seed=2))
    (season / "broken.h5").write_bytes(b"")
    (season / "README").write_text("not a recording")
    message = refused("compress", season, tmp_path / "serial")
    assert "broken.h5 is empty" in message
    assert "1 of 4" in message
    monkeypatch.chdir(tmp_path)
    assert "1 of 4" in run_losing_a_worker("compress", "season", "parallel").stderr
    written = [
        {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}
        for folder in (tmp_path / "serial", tmp_path / "parallel")
    ]
    assert written[0] == written[1]
    assert set(written[0]) == {"a.npy.tpk", "a.npz.tpk", "june", "june/b.tpk"}
    assert np.std(load(tmp_path / "serial/june/b.tpk").data - noise(3, 500, seed=2)) < 5
    assert "already exists" in refused("compress", season / "*.np?", tmp_path / "serial")
