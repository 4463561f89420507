"""A Producer that no uplink answers."""

import numpy as np
import pytest

from support.daemons import counts, endpoint
from todpack.codec import InputError
from todpack.service import Producer, ServiceError


def test_a_full_buffer_raises_and_takes_none_of_the_block():
    producer = Producer(endpoint(), "w", 10, buffer_bytes=100_000, timeout=0.1)
    for _ in range(2):
        producer.send(counts(10, 1000))
    with pytest.raises(ServiceError, match=r"no sample from position 2000.*does not answer"):
        producer.send(counts(10, 1000))
    assert producer.position == 2000
    with pytest.raises(ServiceError, match="2000 samples of each detector are not acknowledged"):
        producer.close()


def test_an_error_in_the_block_is_not_hidden_and_the_loss_is_logged(caplog):
    def acquire():
        with Producer(endpoint(), "w", 10, timeout=0.1) as producer:
            producer.send([1, 2])
            raise KeyError

    with pytest.raises(KeyError):
        acquire()
    assert "2 samples of each detector are not acknowledged" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"endpoint": "localhost:5555"}, "not an endpoint"),
        ({"stream": ""}, "printable"),
        ({"rate": 0}, "rate"),
        ({"detectors": "abc"}, "list of names"),
        ({"detectors": ["\udc80"]}, "Unicode"),
        ({"key": "only.key_secret"}, "one key is missing"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Producer(**{"endpoint": endpoint(), "stream": "w", "rate": 1, **arguments})


@pytest.mark.parametrize(
    ("block", "arguments", "message"),
    [
        ([1j], {}, "real numbers"),
        (np.zeros((2, 2, 2)), {}, "reshape"),
        (np.ma.masked_equal([1, 2], 1), {}, "mask"),
        ([1, 2], {"channels": {"az": [1]}}, "one value for each"),
        ([1, 2], {"position": 1, "start": 1.0}, "one of them"),
        ([1, 2], {"position": 1.5}, "whole number"),
        ([1, 2], {"start": float("nan")}, "finite"),
    ],
)
def test_bad_blocks(block, arguments, message):
    with Producer(endpoint(), "w", 1) as producer, pytest.raises(InputError, match=message):
        producer.send(block, **arguments)
