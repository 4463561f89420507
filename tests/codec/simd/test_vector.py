"""The vector type against numpy."""

import os
import subprocess
import sys
import threading

import llvmlite.binding
import numba
import numpy as np
import pytest

from support.codec import noise
from todpack.codec._simd.approx import quantile, rough_exp2, rough_log2
from todpack.codec._simd.load_store import (
    broadcast,
    compress_store,
    expand_load,
    lane_of,
    load,
    local_vectors,
    popcount,
    reload,
    store,
    transpose,
)
from todpack.codec._simd.vector import (
    LANES,
    floats,
    floor,
    halves,
    ints,
    maximum,
    minimum,
    movemask,
    pair_products,
    rint,
    shift_unsigned,
    shorts,
    sqrt,
    where,
)
from todpack.codec._simd.workspace import Workspace, per_thread

A, B = (10 * noise(2, LANES)).astype(np.float32)


def test_float_operations_round_as_numpy_does():
    @numba.njit
    def run(x, y, out):
        a, b = load(x, 0), load(y, 0)
        store(out, 0, a * b + 0.1)
        store(out, 1, 1 / a - b)
        store(out, 2, sqrt(abs(a)))
        store(out, 3, floor(a) + rint(-b))
        store(out, 4, where((a < b) & ~(b > 5), a, 7))
        store(out, 5, floats(ints(a)))
        store(out, 6, broadcast(y, 3))

    out = np.empty((7, LANES), np.float32)
    run(A, B, out)
    expected = [
        A * B + np.float32(0.1),
        1 / A - B,
        np.sqrt(np.abs(A)),
        np.floor(A) + np.rint(-B),
        np.where((A < B) & (B <= 5), A, 7),
        np.trunc(A),
        np.full(LANES, B[3]),
    ]
    np.testing.assert_array_equal(out, expected)


def test_clamping_removes_nan_and_integers_wrap():
    @numba.njit
    def run(x, n):
        store(x, 0, minimum(maximum(load(x, 0), -1), 1))
        value = load(n, 0)
        store(n, 0, value * 1664525)
        store(n, 1, value >> 4)
        store(n, 2, shift_unsigned(value, 4))

    x = np.resize(np.float32([np.nan, np.inf, -np.inf, 0.5]), LANES)
    values = (A * 1e7).astype(np.int32)
    n = np.tile(values, (3, 1))
    run(x, n)
    assert x[:4].tolist() == [-1, 1, -1, 0.5]
    np.testing.assert_array_equal(n, [values * 1664525, values >> 4, values.view("u4") >> 4])


def test_masked_lanes_are_packed_and_unpacked_in_order():
    @numba.njit
    def run(values, packed, words, unpacked):
        mask = load(values, 0) > 0
        compress_store(packed, 1, mask, load(values, 0))
        store(unpacked, 0, expand_load(words, 2, mask))
        return movemask(mask), popcount(mask)

    words, lanes = np.arange(40_000, 40_040, dtype=np.int32), np.arange(LANES)
    # Each half of a mask takes each of its 256 patterns.
    for pattern in [*range(0, 1 << LANES, 255), *range(0, 1 << LANES, 257)]:
        chosen = pattern >> lanes & 1 == 1
        values = np.where(chosen, 7 + lanes, -lanes).astype(np.int32)
        packed, unpacked = np.zeros(LANES + 2, np.int32), np.ones(LANES, np.int32)
        bits, count = run(values, packed, words, unpacked)
        assert (bits, count) == (pattern, chosen.sum())
        assert [packed[0], *packed[-1 - count :]] == [0, *values[chosen], 0]
        assert unpacked[chosen].tolist() == words[2 : 2 + count].tolist()
        assert not unpacked[~chosen].any()


def test_int16_go_two_to_a_lane_or_two_vectors_to_one():
    @numba.njit
    def run(x, y, out):
        a, b = load(x, 0), load(y, 0)
        store(out, 0, pair_products(a, b))
        first, second = halves(minimum(shorts(a, b) + 1, shorts(b, a)))
        store(out, 1, first)
        store(out, 2, second)

    x, y = np.random.default_rng(0).integers(-(2**15), 2**15, (2, LANES, 2), np.int16)
    out = np.empty((3, LANES), np.int32)
    run(x.view(np.int32).ravel(), y.view(np.int32).ravel(), out)
    least = np.minimum([x[:, 0] + 1, y[:, 0] + 1], [y[:, 0], x[:, 0]]).view(np.uint16)
    np.testing.assert_array_equal(out, [(x.astype(int) * y).sum(axis=1), *least])


@pytest.mark.parametrize("features", ["", "+avx2,+fma"])
def test_they_work_as_well_in_the_forms_that_other_cpus_use(features):
    if features and not llvmlite.binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this CPU has no AVX2")
    script = f"import runpy; tests = runpy.run_path({__file__!r})"
    script += "; tests['test_masked_lanes_are_packed_and_unpacked_in_order']()"
    script += "; tests['test_int16_go_two_to_a_lane_or_two_vectors_to_one']()"
    environment = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": features,
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | environment, check=True)


def test_local_vectors_hold_their_values_and_are_checked():
    @numba.njit(boundscheck=True)
    def run(x, row, lane):
        vectors = local_vectors(3, np.float32)
        for index in range(3):
            store(vectors, index, load(x, 0) * index)
        store(x, 0, reload(vectors, 1) + lane_of(vectors, row, lane))

    run(x := A.copy(), 2, 5)
    np.testing.assert_array_equal(x, A + 2 * A[5])
    for outside in ((3, 0), (0, LANES)):
        with pytest.raises(IndexError):
            run(x, *outside)


def test_transpose_and_the_bounds_check():
    run = numba.njit(lambda tiles, row: transpose(tiles, row, tiles, 0), boundscheck=True)
    tiles = noise(2 * LANES, LANES).astype(np.float32)
    expected = np.vstack([tiles[LANES:].T, tiles[LANES:]])
    run(tiles, LANES)
    np.testing.assert_array_equal(tiles, expected)
    with pytest.raises(IndexError):
        run(tiles, LANES + 1)


def test_approximations_keep_their_stated_errors():
    @numba.njit
    def run(values, weights, out):
        store(out, 0, rough_log2(load(values, 0)))
        store(out, 1, rough_exp2(load(out, 0)))
        store(out, 2, quantile(values, weights, 0, len(values), 0.5, 8))

    values = np.exp(5 * noise(101, LANES)).astype(np.float32)
    out = np.empty((3, LANES), np.float32)
    run(values, np.ones_like(values), out)
    assert np.log2(values[0]) - out[0] == pytest.approx(0.045, abs=0.0451)
    assert out[1] == pytest.approx(values[0], rel=1e-4)
    assert out[2] == pytest.approx(np.median(values, axis=0), rel=2**-8)


def test_a_workspace_is_reused_but_never_shared():
    one, other, elsewhere = Workspace(), Workspace(), []
    array = one.array((100,))
    thread = threading.Thread(target=lambda: elsewhere.append(one.array((100,))))
    thread.start()
    thread.join()
    assert array.ctypes.data % 64 == 0
    assert np.shares_memory(array, one.array((5, 5), np.int16))
    assert not np.shares_memory(array, other.array((100,)))
    assert not np.shares_memory(array, elsewhere[0])


def test_working_memory_is_gathered_once_for_each_thread_and_shape():
    new, elsewhere = per_thread(lambda size: np.empty(size)), []
    thread = threading.Thread(target=lambda: elsewhere.append(new(3)))
    thread.start()
    thread.join()
    assert new(3) is new(3) is not elsewhere[0]
    assert len(new(4)) == 4
