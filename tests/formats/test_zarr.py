import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal

from support.files import noise
from todpack import codec


def create(path, data, chunks, **configuration):
    serializer = {"name": "todpack", "configuration": configuration}
    zarr.create_array(path, data=data, chunks=chunks, serializer=serializer, compressors=None)
    return zarr.open_array(path)


def test_three_bits_a_sample_up_to_the_ragged_edge(tmp_path):
    data = noise(40, 10_000)
    errors = create(tmp_path, data, (32, 8192), bits=3)[:] - data
    assert np.std(errors[:, :8192]) == pytest.approx(0.19 * 20, rel=0.1)
    assert np.std(errors[:, 8192:]) == pytest.approx(0.19 * 20, rel=0.1)
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert 8 * size / data.size < 3.3


@pytest.mark.parametrize(("shape", "chunks"), [((700,), (256,)), ((2, 3, 50), (2, 2, 32))])
@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_lossless_in_any_shape(tmp_path, shape, chunks, dtype):
    data = noise(1, np.prod(shape), dtype).reshape(shape)
    data[..., -5:] = -0.0
    stored = create(tmp_path, data, chunks, lossless=True)[:]
    assert_array_equal(stored, data, strict=True)
    assert stored.tobytes() == data.tobytes()


def test_what_it_cannot_honour_is_refused_before_anything_is_stored(tmp_path):
    with pytest.raises(codec.InputError, match="would add noise"):
        create(tmp_path, noise(2, 99, "int32"), (2, 99), bits=3)
    with pytest.raises(codec.InputError, match="configuration is invalid"):
        create(tmp_path, noise(2, 99), (2, 99), level=3)
