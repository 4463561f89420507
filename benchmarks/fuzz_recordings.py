"""Fuzzes the readers of recordings, of the attachments that restore them, and of Zarr chunks.

python benchmarks/fuzz_recordings.py [--seconds 600] [--seed 0] [TARGET...]. It needs every extra.
"""

import shutil
import warnings
from contextlib import suppress

import numpy as np
import zstandard
from _fuzzing import fuzz, mutate_bytes, mutate_container, mutate_json, mutate_list

from support.files import ok, run
from support.frozen_files import write_array, write_recordings
from todpack import codec, formats
from todpack.formats._archive.attachments import read_attachments
from todpack.formats._archive.catalogue import one_stream
from todpack.formats._compress import AttachmentEncoder
from todpack.formats._zarr.chunk import Chunk, _checksum, _split


def mutate_attachment(data, chance):
    """Inside its compression, where it has any."""
    with suppress(zstandard.ZstdError):
        if chance.random() < 0.95:
            return zstandard.compress(mutate_content(zstandard.decompress(data), chance))
    return mutate_content(data, chance)


def mutate_content(data, chance):
    return (mutate_json if data.startswith(b"{") else mutate_bytes)(data, chance)


def mutate_part(part, chance):
    with suppress(codec.FormatError):
        return mutate_container(part, chance)
    return mutate_attachment(part, chance)


class Targets:
    def __init__(self, scratch):
        warnings.simplefilter("ignore")
        (scratch / "seeds").mkdir()
        self._recordings, self._parts = write_recordings(scratch / "seeds"), []
        write_array(scratch / "array.zarr")
        self._chunk = (scratch / "array.zarr/c/0/0").read_bytes()
        for path in self._recordings:
            ok("compress", path, packed := scratch / f"{path.name}.tpk", "--lossless")
            files = one_stream(packed, None)[1]
            with formats.Archive(packed) as archive:
                self._parts.append((list(archive.chunks()), list(read_attachments(files.attached))))

    def recording(self, folder, chance):
        source = chance.choice(self._recordings)
        copy = (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / source.name)
        victim = chance.choice([one for one in (copy, *copy.rglob("*")) if one.is_file()])
        content = victim.read_bytes()
        for _ in range(chance.choice([1, 1, 4])):
            content = mutate_content(content, chance)
        victim.write_bytes(content)
        run("info", copy)
        if not run("compress", copy, folder / "a.tpk").status:
            run("decompress", folder / "a.tpk", folder / f"back-{source.name}", "--original")

    def original(self, folder, chance):
        blocks, attachments = chance.choice(self._parts)
        pairs = mutate_list(
            [(one.name, one.data) for one in attachments],
            chance,
            lambda pair, chance: (pair[0], mutate_attachment(pair[1], chance)),
        )
        with (folder / "a.tpk").open("wb") as file:
            encoder = codec.Encoder(blocks[0].stream, lossless=True)
            file.writelines(encoder.encode(b.data, b.channels, position=b.position) for b in blocks)
            file.write(encoder.finish(last=False))
            attacher = AttachmentEncoder(blocks[0].stream.name, file.write)
            for name, data in pairs:
                attacher.attach(name, data)
            attacher.finish()
        (folder / "deep/out").mkdir(parents=True)
        run("info", folder / "a.tpk")
        run("decompress", folder / "a.tpk", folder / "deep/out", "--original")
        outside = {*folder.glob("*"), *folder.glob("deep/*")}
        assert {path.name for path in outside} == {"a.tpk", "deep", "out"}

    def chunk(self, folder, chance):
        parts = mutate_list(_split(self._chunk[8:]), chance, mutate_part)
        body = b"".join(len(part).to_bytes(8, "little") + part for part in parts)
        body = mutate_bytes(body, chance) if chance.random() < 0.1 else body
        old = Chunk.read(self._chunk[:4] + _checksum(body) + body, np.zeros((12, 1100), "f4"))
        Chunk.replacing(old, old.rows + (np.arange(1100) > 1000), np.float32(0)).to_bytes()


if __name__ == "__main__":
    fuzz(Targets, ["recording", "original", "chunk"], __doc__)
