"""Kernels are compiled by `warm_up`, kept in a cache, and never compiled after that."""

import os
import subprocess
import sys

from todpack import codec

# The cache treats all kernels alike, so its tests use the one that compiles soonest.
ONE_KERNEL = """
import numpy as np
from todpack.codec._model.interleave import track_sums
print(track_sums(np.ones((1, 3, 16), np.float32)))
"""


def test_after_warming_up_nothing_is_compiled_or_loaded():
    script = """
import gc, numba, numpy as np
from support.codec import ALL, everything, noise
from todpack import codec
from todpack.codec.internal import ROUND_TO

def versions():
    kernels = [k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher]
    return {k.py_func: len(k.signatures) for k in kernels if "nogil" in k.targetoptions}

def layouts(tod):
    frozen = np.frombuffer(b"-" + tod.tobytes(), tod.dtype, offset=1).reshape(tod.shape)
    yield from (tod, frozen, np.asfortranarray(tod), tod[::-1, ::2], tod[0], tod[3:9, :20])
    yield from (np.broadcast_to(tod[1], (3, 600)), tod[:0, :0].ravel(), np.tile(tod[:5], 12))

def round_trip(tod, **options):
    blob = codec.compress(tod, **options)
    codec.decompress(blob), codec.decompress(bytearray(blob))

assert not any(versions().values()), "importing must compile nothing"
codec.warm_up()
before = versions()
wide = np.repeat(noise(260, 300), 2, axis=0)[np.argsort(noise(520))] + noise(520, 300, seed=1) / 9
odd = {"bits": np.int8(8), "window": np.int32(64), "band": (np.float32(0.05), 0.5)}
for options in [*ALL.values(), odd, {"max_noise": np.float32(0.01)}]:
    with np.errstate(all="ignore"):
        for dtype in ("?", "i1", "u2", ">i4", "i8", "f2", ">f4", "f8", "g"):
            round_trip(everything(dtype), **options)
    for dtype in ("f4", ">f8", "i2"):
        for tod in layouts(everything(dtype)):
            round_trip(tod, **options)
    round_trip(everything("i4") * 0.37, **options)
    round_trip(everything(), frame_samples=100, threads=2, **options)
    round_trip(wide, **options)
    stream = codec.Stream(20, "i2", channels={"time": "f8"}, meta={ROUND_TO: 1})
    encoder = codec.Encoder(stream, **options)
    blob = encoder.encode(everything("i2"), {"time": np.arange(600.0)}) + encoder.finish()
    codec.Decoder().decode(blob)
assert min(before.values()) > 0, [kernel for kernel in before if not before[kernel]]
assert versions() == before, versions().items() - before.items()
"""
    codec.warm_up()
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")


def test_kernels_compile_once_with_a_notice_and_without_a_usable_home(tmp_path):
    (tmp_path / "file").touch()
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment.update(HOME=str(tmp_path / "file"), TMPDIR=str(tmp_path))
    command = [sys.executable, "-c", ONE_KERNEL]
    first, second = (subprocess.run(command, env=environment, capture_output=True) for _ in "12")
    assert first.stderr.count(b"compiling its kernels") == 1
    assert (second.returncode, second.stderr) == (0, b"")
    assert list(tmp_path.glob("todpack-*/**/*.nbc"))


def test_a_cache_that_a_power_cut_damaged_heals(tmp_path):
    command = [sys.executable, "-c", ONE_KERNEL]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first = subprocess.run(command, env=environment, capture_output=True, check=True)
    for damage in ("empty index", "empty code", "zeros inside the code"):
        for path in tmp_path.rglob("*.nbi" if "index" in damage else "*.nbc"):
            content = bytearray(b"" if "empty" in damage else path.read_bytes())
            content[4096:8192] = bytes(len(content[4096:8192]))
            path.write_bytes(content)
        second, third = (
            subprocess.run(command, env=environment, capture_output=True) for _ in "23"
        )
        assert second.stdout == third.stdout == first.stdout, damage
        assert (b"compiling" in second.stderr, third.stderr) == (True, b""), damage
