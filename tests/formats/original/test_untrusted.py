"""Attachments with sound checksums that no todpack would have written."""

import json

import numpy as np
import pytest
import zstandard

from support.files import noise, ok, refused, run
from todpack import codec
from todpack.formats._archive.attachments import read_attachments
from todpack.formats._archive.catalogue import one_stream
from todpack.formats._compress import AttachmentEncoder

TOD = noise(3, 500)


@pytest.fixture
def rewritten(tmp_path):
    """Makes a .tpk file whose `begin` and manifest have passed through a function."""
    np.savez(tmp_path / "a.npz", data=TOD, rate=10)
    ok("compress", tmp_path / "a.npz", tmp_path / "a.tpk", "--lossless")
    attachments = list(read_attachments(one_stream(tmp_path / "a.tpk", None)[1].attached))
    (tmp_path / "deep/out").mkdir(parents=True)

    def rewrite(change):
        begin = json.loads(attachments[0].data)
        manifest = json.loads(zstandard.decompress(attachments[1].data))
        change(begin, manifest)
        contents = [json.dumps(begin).encode(), zstandard.compress(json.dumps(manifest).encode())]
        contents += [one.data for one in attachments[2:]]
        with (tmp_path / "b.tpk").open("wb") as file:
            encoder = codec.Encoder(codec.Stream(3, "float32", "data"), lossless=True)
            file.write(encoder.encode(TOD) + encoder.finish(last=False))
            encoder = AttachmentEncoder("data", file.write)
            for one, data in zip(attachments, contents, strict=True):
                encoder.attach(one.name, data)
            encoder.finish()
        return ["decompress", tmp_path / "b.tpk", tmp_path / "deep/out", "--original"]

    return rewrite


def written(folder):
    return sorted(str(p.relative_to(folder)) for p in (folder / "deep").rglob("*") if p.is_file())


@pytest.mark.parametrize(
    "name", ["../../x.npz", "/x.npz", "..", ".npz", "a\0b", "é" * 999, "\ud800"]
)
def test_a_recordings_name_stays_inside_the_folder(tmp_path, rewritten, name):
    ok(*rewritten(lambda begin, _: begin.update(name=name)))
    [only] = written(tmp_path)
    assert only.rpartition("/")[0] == "deep/out"
    assert np.array_equal(np.load(tmp_path / only)["data"], TOD)


@pytest.mark.parametrize("name", ["../../../x", "1/../../../x", "ABSOLUTE", "", ".", "0", "0/x"])
def test_a_files_name_cannot_lead_outside(tmp_path, rewritten, name):
    name = name.replace("ABSOLUTE", str(tmp_path / "deep/x"))
    assert "damaged" in refused(
        *rewritten(lambda _, manifest: manifest["files"][1].update(name=name))
    )
    assert not written(tmp_path)


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from leaves(value[key], (*path, key))
    yield path


@pytest.mark.parametrize("wrong", [-1, 0, 7, 1 << 61, "O", None, []])
def test_any_wrong_field_gives_a_file_or_a_clear_error(tmp_path, rewritten, wrong):
    paths = []
    rewritten(lambda _, manifest: paths.extend(filter(None, leaves(manifest))))
    assert len(paths) > 30
    for *parents, key in paths:

        def change(_, value, parents=parents, key=key):
            for parent in parents:
                value = value[parent]
            value[key] = wrong

        result = run(*rewritten(change), "--force")
        assert result.status == 0 or result.err.startswith("todpack: error: ")
        assert written(tmp_path) in ([], ["deep/out/a.npz"])
