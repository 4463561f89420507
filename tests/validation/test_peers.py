import numpy as np
import pytest

from todpack.validation import noise_floor, noise_increase, simulate, white_level
from todpack.validation._peers import LOSSLESS, LOSSY, StepGrid, at_equal_noise, interpolate_holes

TOD = simulate(8, 4100, glitches=True)


@pytest.mark.parametrize("dtype", ["u1", ">i2", "u2", "i4", "u4", "i8", "f2", "f4", ">f8"])
@pytest.mark.parametrize("name", LOSSLESS)
def test_lossless_peers_are_exact_in_every_variant(name, dtype):
    peer = LOSSLESS[name]
    pytest.importorskip(peer.module)
    tod = (TOD[:2] - TOD[:2].min()).clip(0, 255).astype(dtype)
    for variant in peer.variants:
        np.testing.assert_array_equal(peer.compress(tod, None, variant).unpack(), tod)


@pytest.mark.parametrize("name", LOSSY)
def test_lossy_peers_reach_the_noise_asked_for(name):
    peer = LOSSY[name]
    pytest.importorskip(peer.module)
    match = at_equal_noise(peer, TOD, 0.01)
    grid = StepGrid.for_noise(TOD, noise_floor(TOD) * match.stretch, 0.01)
    packed = peer.compress(TOD, grid, match.variant)
    assert np.median(noise_increase(TOD, packed.unpack())) == pytest.approx(0.01, rel=0.02)
    assert 8 * packed.size / TOD.size == pytest.approx(match.bits, rel=0.01)
    assert (
        2.83 < match.bits <= at_equal_noise(peer, TOD, 0.01, variant=next(iter(peer.variants))).bits
    )


def test_a_jump_beyond_32_bits_of_steps_does_not_wrap():
    pytest.importorskip("pcodec")
    tod = TOD.astype(np.float64)
    white = white_level(tod)
    tod[0, 2000:] += 1e11
    packed = LOSSY["pcodec"].compress(tod, StepGrid.for_noise(tod, white, 0.01))
    assert np.abs(packed.unpack() - tod).max() < 0.3


def test_holes_are_bridged():
    holed = np.array([[0, np.nan, np.inf, 3], [np.nan] * 4])
    np.testing.assert_array_equal(interpolate_holes(holed), [[0, 1, 2, 3], [0, 0, 0, 0]])
