"""Fuzzes the readers of recordings, and the parsers of the attachments that restore them.

python benchmarks/fuzz_recordings.py [--seconds 600] [--seed 0] [TARGET...]. It needs every extra.
"""

import shutil
import warnings
from contextlib import suppress

import numpy as np
import pygetdata
import zarr
import zstandard
from _fuzzing import fuzz, mutate_bytes, mutate_json, mutate_list
from astropy.io import fits
from scipy.io import netcdf_file

from support.files import SAMPLES, START, noise, ok, run
from todpack import codec, formats
from todpack.formats._archive.attachments import read_attachments
from todpack.formats._archive.catalogue import one_stream
from todpack.formats._compress import AttachmentEncoder
from todpack.formats._original.observation import unpacked


def write_recordings(folder):
    tod, times = noise(3, 200), START + np.arange(200) / 10
    np.save(folder / "a.npy", tod)
    np.savez(folder / "a.npz", data=tod, time=times, names=["a", "b", "c"])
    with netcdf_file(folder / "a.nc", "w") as file:
        file.createDimension("time", None), file.createDimension("detector", 3)
        file.createVariable("time", "d", ("time",))[:] = times
        file.createVariable("data", "h", ("time", "detector"))[:] = tod.T
    columns = [fits.Column("TIME", "D", "s", array=times), fits.Column("DATA", "3E", array=tod.T)]
    fits.BinTableHDU.from_columns(columns).writeto(folder / "table.fits")
    fits.CompImageHDU(tod.astype("i2")).writeto(folder / "tiles.fits")
    zarr.save_group(str(folder / "a.zarr"), data=tod, time=times)
    dirfile = pygetdata.dirfile(str(folder / "a.dirfile"), pygetdata.CREAT | pygetdata.RDWR)
    for row, values in enumerate(tod):
        dirfile.add_spec(f"det{row} RAW FLOAT32 5")
        dirfile.putdata(f"det{row}", values)
    dirfile.close()
    for name in ("so3g.g3", "sotodlib_flac.h5", "toast.h5"):
        shutil.copy(SAMPLES / name, folder)
    return sorted(folder.iterdir())


def mutate_attachment(data, chance):
    """Inside its compression, where it has any."""
    with suppress(codec.FormatError):
        if chance.random() < 0.95:
            return zstandard.compress(mutate_content(unpacked(data), chance))
    return mutate_content(data, chance)


def mutate_content(data, chance):
    return (mutate_json if data.startswith(b"{") else mutate_bytes)(data, chance)


class Targets:
    def __init__(self, scratch):
        warnings.simplefilter("ignore")
        (scratch / "seeds").mkdir()
        self._recordings, self._parts = write_recordings(scratch / "seeds"), []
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


if __name__ == "__main__":
    fuzz(Targets, ["recording", "original"], __doc__)
