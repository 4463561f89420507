"""What an earlier release stored or said must work in every later one."""

import json
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest

from support.daemons import joined, notes
from support.frozen_service import CODECS, SPAN, resume, summary
from support.pipeline import Pole, store_all, unpack_all
from todpack import formats
from todpack.service._protocol.link_messages import read_message
from todpack.service._protocol.link_receiver import LinkReceiver

pytestmark = pytest.mark.usefixtures("quick_disk")


@pytest.fixture(params=["1"])
def frozen(request):
    return Path(__file__).parent / "frozen" / request.param


@pytest.fixture
def expected(frozen):
    with np.load(frozen / "expected.npz") as arrays:
        return dict(arrays)


def messages(frozen, socket):
    recorded = json.loads((frozen / "messages.json").read_text())[socket]
    return [list(map(b64decode, parts)) for parts in recorded]


@pytest.mark.parametrize("name", CODECS)
def test_the_archive_reads_as_it_did(frozen, expected, name):
    data = formats.Archive(frozen / "archive", stream=name)[:]
    np.testing.assert_array_equal(data, expected[f"{name}_data"][:, :SPAN])


def test_the_spool_completes_the_archive(frozen, expected, tmp_path):
    archive = resume(frozen, tmp_path / "copy")
    np.testing.assert_equal(summary(archive.folder), expected)
    np.testing.assert_array_equal(expected["default_az"], np.arange(900))
    assert (archive.duplicates, archive.damaged) == (3, 0)
    assert [note["kind"] for note in notes(archive.folder)] == ["gap"] * 3
    assert Pole(tmp_path / "copy/spool").spool.journal.next_sequence("session-exact") == 9


def test_a_producer_is_understood(frozen, expected, tmp_path):
    pole = Pole(tmp_path)
    assert [reply.next for reply in pole.take(*messages(frozen, "ingest"))] == [9]
    store_all(tmp_path / "archive", unpack_all(pole.pack().content()))
    np.testing.assert_array_equal(joined(tmp_path / "archive"), expected["exact_data"])


def test_an_uplink_is_understood(frozen, expected, tmp_path):
    (probe, _), (chunk, payload) = (read_message(parts[0]) for parts in messages(frozen, "link"))
    store_all(tmp_path, LinkReceiver(probe).receive(chunk, payload))
    np.testing.assert_array_equal(
        joined(tmp_path, "budget"), expected["budget_data"][:, : 2 * SPAN]
    )
