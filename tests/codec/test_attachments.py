import numpy as np
import pytest

from todpack import codec
from todpack.codec.internal import (
    Attachment,
    AttachmentParser,
    pack_attachment,
    read_receipt,
    split,
)


def packed(attachments):
    data = b""
    for attachment in attachments:
        data += pack_attachment(attachment, len(data))
    return data


# The second holds what looks like the first.
FIRST = Attachment("log", b"cold", 5, 1.5)
SENT = [FIRST, Attachment("é\0", packed([FIRST]) * 3), Attachment("", b"", -2), FIRST]


@pytest.mark.parametrize("step", [1, 7, 1000])
def test_attachments_come_out_wherever_their_bytes_are_cut(step):
    data, parser = packed(SENT), AttachmentParser()
    pieces = [(at, data[at : at + step]) for at in range(0, len(data), step)]
    assert [one for piece in pieces for one in parser.feed(*piece)] == SENT
    assert not parser.is_midway


def test_a_gap_loses_only_the_attachment_that_it_touches_and_says_so():
    data, start = packed(SENT), len(packed(SENT[:1]))
    for gap in range(start, len(packed(SENT[:2]))):
        parser = AttachmentParser()
        found = [*parser.feed(0, data[:gap]), *parser.feed(gap + 1, data[gap + 1 :])]
        assert found == [SENT[0], None, *SENT[2:]]


@pytest.mark.parametrize("quantum", [1, 0.01])
@pytest.mark.parametrize("budget", [0.01, 0.05])
def test_rounding_to_a_stated_quantum_is_in_the_budget_and_the_receipts(quantum, budget):
    sigmas = np.geomspace(0.8, 40, 32)[:, None]
    counts = np.rint(np.random.default_rng(0).normal(0, sigmas, (32, 4096)))
    stream = codec.Stream(32, "float64", meta={"round_to": [quantum] * 32})
    encoder = codec.Encoder(stream, max_noise=budget)
    blob = encoder.encode(counts * quantum) + encoder.finish()
    error = np.rint(codec.decompress(blob) / quantum) - counts
    true = np.hypot(1, error.std(axis=1) / counts.std(axis=1)) - 1
    assert true.max() < 1.2 * budget
    assert np.median(true) > 0.85 * budget
    assert np.all(read_receipt(list(split(blob))[1]).noise_increase >= 0.85 * true)
