"""The .partial.tpk files of release 1.0, which samples/make_partial.py had it write."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.codec import frames
from support.files import SAMPLES, START, ok, refused, run
from todpack import codec, formats
from todpack.codec._container.partition import frame_rows
from todpack.codec.internal import decode_frame
from todpack.formats._archive.renumbered import rows_by_number

# The rows that survived in each case.
SURVIVORS = {
    **dict.fromkeys(["default", "plain", "budget", "lossless", "unnamed", "from-1"], np.r_[16:40]),
    **dict.fromkeys(["middle", "unnamed-middle"], np.r_[0:16, 32:40]),
    "from-16": np.r_[0:16],
}


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(SAMPLES / "partial.zip", tmp_path)
    return tmp_path


def partial(folder, case):
    [path] = folder.glob(f"archive/{case}/*/*.partial.tpk")
    return path


def alone(folder, case):
    """Under another name, too."""
    return shutil.copy(partial(folder, case), folder / "copy.tpk")


def sound(folder, case):
    return formats.Archive(folder / "sound" / f"{case}.tpk")[SURVIVORS[case], :256]


def is_wrong_as_it_stands(folder, case):
    try:
        decoded = np.vstack(list(map(decode_frame, frames(partial(folder, case).read_bytes()))))
    except codec.FormatError:
        return True
    return not np.array_equal(decoded, sound(folder, case))


def test_the_samples_have_the_fault(folder):
    wrong = {case for case in SURVIVORS if is_wrong_as_it_stands(folder, case)}
    assert wrong >= set(SURVIVORS) - {"lossless", "plain", "from-16"}


@pytest.mark.parametrize("case", ["default", "budget"])
def test_the_codec_alone_refuses_them(folder, case):
    for decode in (codec.decompress, codec.Decoder().decode):
        with pytest.raises(codec.FormatError, match="renumbered"):
            decode(partial(folder, case).read_bytes())


@pytest.mark.parametrize("case", SURVIVORS)
def test_another_file_of_the_run_gives_the_true_rows(folder, case):
    expected = sound(folder, case)
    assert_array_equal(formats.Archive(partial(folder, case))[:], expected)
    timed = formats.Archive(folder / "archive", stream=case, stop=START + 2.6)
    assert_array_equal(timed[:], expected)
    ok("decompress", folder / "archive", folder / "a.npz", "--stream", case)
    with np.load(folder / "a.npz") as back:
        assert_array_equal(back["data"][SURVIVORS[case], :256], expected)
        assert np.isfinite(back["data"][:, :256]).sum() == expected.size
    ok("info", folder / "archive", "--stream", case)


@pytest.mark.parametrize("case", ["unnamed", "unnamed-middle"])
def test_row_numbers_give_them_too_with_a_notice(folder, case):
    archive = formats.Archive(alone(folder, case))
    assert_array_equal(archive[:], sound(folder, case))
    assert "labels are taken for their true rows" in archive.notices[-1]


def test_exact_frames_need_no_rows(folder):
    assert_array_equal(formats.Archive(alone(folder, "lossless"))[:], sound(folder, "lossless"))


@pytest.mark.parametrize("case", ["default", "budget", "from-1", "from-16"])
def test_frames_whose_rows_are_unknown_are_refused(folder, case):
    path = alone(folder, case)
    with pytest.raises(codec.FormatError, match="true rows are unknown"):
        formats.Archive(path)[:]
    assert "a whole file of the same run" in refused("decompress", path, folder / "a.npz")
    assert "nothing selected is intact" in refused(
        "decompress", path, folder / "a.npz", "--salvage"
    )
    shown = run("info", path, "--json")
    assert shown.status == 1
    assert "true rows are unknown" in json.loads(shown.out)["streams"][0]["damage"][0]


def test_repeated_names_leave_a_gap(folder):
    stream = folder / "archive" / "repeated"
    assert "true rows are unknown" in refused("decompress", stream, folder / "a.npz")
    later = formats.Archive(folder / "sound" / "repeated.tpk")[:, 256:]
    assert_array_equal(formats.Archive(stream, start=START + 3)[:], later)
    salvaged = formats.Archive(stream, salvage=True)
    assert_array_equal(salvaged[:], later)
    assert "left out 256 samples" in "\n".join(salvaged.notices)


def test_a_file_whose_note_is_damaged_is_known_by_its_name(folder):
    path = partial(folder, "default")
    path.write_bytes(path.read_bytes().replace(b"lost to damage", b"lost to d?mage"))
    assert_array_equal(formats.Archive(path, salvage=True)[:], sound(folder, "default"))


@pytest.mark.parametrize("detectors", [600, 1024, 1536, 14000])
def test_numbers_that_count_from_elsewhere_are_never_taken_for_rows(detectors):
    cuts = frame_rows(detectors, 4096, 4)
    for lost in {0, 1, len(cuts) - 1}:
        kept = cuts[:lost] + cuts[lost + 1 :]
        for origin in (0, 1, 16, cuts[1].start, detectors):
            names = [tuple(map(str, range(origin + c.start, origin + c.stop))) for c in kept]
            found = rows_by_number(names, detectors)
            assert found in (None, [cut.start for cut in kept])
            assert found or origin or (lost == 0 and detectors % 512 == 0)
