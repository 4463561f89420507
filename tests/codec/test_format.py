"""The format: its page, its frozen files, and what damage does to it."""

import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

from support import reference
from support.codec import ALL, everything, frames, noise, receipts, rms
from support.frozen_codec import CASES, VERSION_1_CASES, encoded
from support.mutation import check_survives, mutate
from todpack import codec
from todpack.codec._container import records as _records
from todpack.codec._container.header import read_header
from todpack.codec._frames import _read, decode_frame, needs_its_row, read_receipt, relabel, reseed
from todpack.codec._model.golomb import TableReader, TableWriter
from todpack.codec._payload.common_modes import Modes

FROZEN = Path(__file__).parent / "frozen"
FROZEN_CASES = [(1, name) for name in VERSION_1_CASES] + [(2, name) for name in CASES]


def blob_of(version, name):
    return (FROZEN / f"{version}/{name}.tpk").read_bytes()


def assert_same(decoded, expected):
    assert (decoded.dtype, decoded.shape) == (expected.dtype, expected.shape)
    assert decoded.tobytes() == expected.tobytes()


@pytest.mark.parametrize(("version", "name"), FROZEN_CASES)
def test_frozen_files_decode_as_they_always_did(version, name):
    blob, expected = blob_of(version, name), np.load(FROZEN / f"{version}/expected.npz")[name]
    assert {read_header(frame).version for frame in frames(blob)} == {version}
    assert_same(codec.decompress(blob), expected)


@pytest.mark.parametrize(("version", "name"), FROZEN_CASES)
def test_a_decoder_written_from_the_page_agrees(version, name):
    """On version 1 as it was frozen, and on the newest as today's encoder writes it."""
    tod, _ = CASES[name]
    blob = blob_of(version, name) if version < _records.VERSION else encoded(name)
    decoded, stated = reference.decode(blob)
    assert_same(decoded, codec.decompress(blob))
    for by_track, receipt in zip(stated, receipts(blob), strict=True):
        for track, sizes in by_track.items() if tod.shape[-1] < 4096 else ():
            assert sizes == pytest.approx({name: getattr(receipt, name)[track] for name in sizes})


@pytest.mark.parametrize(
    ("version", "name"),
    [(1, "default-3"), (1, "budget-1"), (2, "default-wide"), (2, "budget-wide")],
)
def test_the_frozen_files_use_every_part_of_the_format(name, version):
    _, body = _read(frames(blob_of(version, name))[0])
    model = body.coded.signal.model
    assert body.coded.modes
    assert body.verbatim
    assert all(part.size for part in (body.patches, body.coded.jumps, body.coded.signal.escapes))
    assert len(model.sigma.starts) > 1
    assert len(model.step.starts) > 1 or name != "budget-wide"
    assert set(model.dithered[model.coded > 0]) == {0, 1}


def test_the_folded_case_has_two_modes_in_three_folds():
    modes = _read(frames(blob_of(2, "folded"))[0])[1].coded.modes
    assert (len(modes.weights.counts), modes.folds, modes.templates.model.length) == (2, 3, 501)


@pytest.mark.parametrize(
    ("modes", "folds", "length", "may_fold"),
    [(6, 3, 4096, True), (1, 3, 45, True), (1, 2, 4096, False)],
)
def test_folds_that_do_not_fit_the_lanes_the_length_or_the_version_are_damage(
    modes, folds, length, may_fold
):
    tables = TableWriter()
    tables.number(modes + 16 * (folds - 1))
    with pytest.raises(codec.FormatError, match="too often" if may_fold else "number of modes"):
        Modes.read(TableReader(b"".join(tables.parts())), np.ones(16, bool), length, may_fold)


@pytest.mark.parametrize("name", ["default", "budget", "lossless"])
@pytest.mark.parametrize("shape", [(64, 2001), (40, 5119)])
def test_folded_templates_leave_no_seam(name, shape):
    tod = np.rint(30 * noise(*shape) + 3000 * noise(shape[1], seed=1))
    blob = codec.compress(tod, **ALL[name])
    modes, errors = _read(frames(blob)[0])[1].coded.modes, codec.decompress(blob) - tod
    assert modes.folds > 2
    assert rms(errors, axis=0).max() < 0.4 * 30


def test_the_rescued_case_has_both_kinds_of_lattice_track_beside_modes():
    _, body = _read(frames(blob_of(2, "rescued"))[0])
    model = body.coded.rescued.model
    assert body.coded.modes
    assert body.coded.signal.model.coded.any()
    assert set(model.dithered[model.coded > 0]) == {0, 1}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", VERSION_1_CASES)
def test_a_frame_that_is_renumbered_keeps_its_values_and_receipts(name, version):
    for frame in frames(blob_of(version, name)):
        moved = relabel(frame, first=37, stream_id=5)
        assert (read_header(moved).first, needs_its_row(moved)) == (37, False)
        assert_same(decode_frame(moved), decode_frame(frame))
        before, after = map(asdict, (read_receipt(frame), read_receipt(moved)))
        np.testing.assert_equal(after, before)


@pytest.mark.parametrize("name", ["default-3", "budget-1"])
def test_a_frame_that_release_1_0_renumbered_is_mended_by_its_true_row(name):
    [frame] = frames(blob_of(1, name))
    body = bytearray(_records.unpack(frame)[1])
    body[20:24] = (37).to_bytes(4, "little")
    renumbered = _records.pack(_records.Kind.FRAME, body)
    assert needs_its_row(renumbered)
    assert_same(decode_frame(reseed(renumbered, first=0)), decode_frame(frame))


def test_decoding_is_the_same_on_a_cpu_without_vector_extensions():
    script = f"""
import numpy as np, pathlib
from todpack import codec
for folder in sorted(pathlib.Path({str(FROZEN)!r}).iterdir()):
    for name, expected in np.load(folder / "expected.npz").items():
        decoded = codec.decompress((folder / f"{{name}}.tpk").read_bytes())
        assert decoded.tobytes() == expected.tobytes()
        print(name)
"""
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.split() == [name for _, name in FROZEN_CASES]


@pytest.mark.parametrize("options", ALL.values(), ids=ALL)
def test_every_truncation_and_every_flipped_bit_is_an_error(options):
    blob = codec.compress(np.rint(9 * noise(2, 70)).astype(np.int16), **options)
    for size in range(len(blob)):
        with pytest.raises(codec.FormatError):
            codec.decompress(blob[:size])
    for bit in range(8 * len(blob)):
        damaged = bytearray(blob)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(codec.FormatError):
            codec.decompress(damaged)


def test_a_lost_repeated_or_misplaced_record_is_an_error():
    records = list(map(bytes, _records.split(codec.compress(noise(600, 96), frame_samples=32))))
    assert len(records) == 8
    for index in range(len(records)):
        before, (one, *after) = records[:index], records[index:]
        swapped = [*before, *after[:1], one, *after[1:]] if after else [one, *before]
        for wrong in ([*before, *after], [*before, one, one, *after], swapped):
            with pytest.raises(codec.FormatError):
                codec.decompress(b"".join(wrong))


def test_a_newer_version_asks_for_an_upgrade():
    records = map(_records.unpack, _records.split(codec.compress(noise(5))))
    blob = b"".join(_records.pack(*record, version=_records.VERSION + 1) for record in records)
    with pytest.raises(codec.FormatError, match="upgrade todpack"):
        codec.decompress(blob)


def test_a_header_cannot_ask_for_more_than_the_limits():
    [frame] = frames(codec.compress(noise(2, 70)))
    body = bytearray(_records.unpack(frame)[1])
    body[16:20] = (2**31).to_bytes(4, "little")
    with pytest.raises(codec.FormatError, match="claims 2 rows of 2147483648"):
        decode_frame(_records.pack(_records.Kind.FRAME, body))


@pytest.mark.parametrize(("version", "name"), FROZEN_CASES)
def test_mutations_behind_valid_checksums_do_no_harm(version, name):
    rng, blob = np.random.default_rng(0), blob_of(version, name)
    outcomes = [check_survives(mutate(blob, rng)) for _ in range(150)]
    assert "refused" in outcomes


def test_each_frame_decodes_alone_and_says_where_it_belongs():
    tod = np.tile(everything(), (30, 1))
    blob = codec.compress(tod, frame_samples=256)
    whole, covered = codec.decompress(blob), 0
    for frame in reversed(frames(blob)):
        header = read_header(frame)
        part = whole[header.first :, header.position :][: header.count, : header.samples]
        np.testing.assert_array_equal(decode_frame(frame), part)
        assert header.gamma == pytest.approx(1.035784)
        covered += part.size
    assert covered == tod.size
