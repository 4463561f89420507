"""The rANS coder and its Gaussian model, apart from the lattice that uses them."""

import numba
import numpy as np
import pytest
from scipy.stats import norm

from support.codec import noise
from todpack.codec._coders.rans import (
    ESCAPE_START,
    FIRST_STATE,
    SLOTS,
    find_symbol,
    first_slot,
    gaussian_for,
    lower_edge,
    pop,
    push,
    renormalise_in,
    renormalise_out,
)
from todpack.codec._simd.load_store import load, store
from todpack.codec._simd.vector import LANES, ints

# From 16 on, low bits bypass the model.
SIGMAS = np.geomspace(0.3, 15.9, LANES).astype(np.float32)
CENTRES = np.linspace(-0.5, 0.5, LANES).astype(np.float32)


@numba.njit
def slot_edges(lowest, out):
    gaussian = gaussian_for(load(CENTRES, 0), load(SIGMAS, 0))
    for row in range(len(out)):
        store(out, row, first_slot(lower_edge(gaussian, ints(lowest + row))))


@numba.njit
def owners(out):
    gaussian = gaussian_for(load(CENTRES, 0), load(SIGMAS, 0))
    for slot in range(len(out)):
        store(out, slot, find_symbol(gaussian, ints(slot), ints(1) > 0)[0])


@numba.njit
def encode(symbols, words):
    gaussian = gaussian_for(load(CENTRES, 0), load(SIGMAS, 0))
    state, position = ints(FIRST_STATE), len(words)
    for t in range(len(symbols) - 1, -1, -1):
        start = first_slot(lower_edge(gaussian, load(symbols, t)))
        width = first_slot(lower_edge(gaussian, load(symbols, t) + 1)) - start
        state, position = push(state, start, width, words, position)
    for _ in range(2):
        state, position = renormalise_out(state, ints(1) > 0, words, position)
    return position


@numba.njit
def decode(words, end, symbols):
    gaussian = gaussian_for(load(CENTRES, 0), load(SIGMAS, 0))
    state, position, every = ints(0), 0, ints(1) > 0
    for _ in range(2):
        state, position = renormalise_in(state, every, words, position, end)
    for t in range(len(symbols)):
        symbol, start, width = find_symbol(gaussian, state & (SLOTS - 1), every)
        store(symbols, t, symbol)
        state, position = pop(state, start, width, every, words, position, end)
    return position


def test_the_slots_follow_a_gaussian_and_each_has_one_owner():
    symbols = np.arange(-300, 301)
    edges = np.empty((len(symbols), LANES), np.int32)
    slot_edges(symbols[0], edges)
    assert (np.diff(edges, axis=0) >= 0).all()
    assert (set(edges[0]), set(edges[-1])) == ({0}, {ESCAPE_START})
    expected = norm.cdf(symbols[:, None] - 0.5, CENTRES, SIGMAS)
    assert edges / ESCAPE_START == pytest.approx(expected, abs=0.0003)

    found = np.empty((ESCAPE_START, LANES), np.int32)
    owners(found)
    for lane in range(LANES):
        widths = np.diff(edges[:, lane])
        np.testing.assert_array_equal(found[:, lane], np.repeat(symbols[:-1], widths))


def test_a_push_divides_exactly_at_every_width():
    @numba.njit
    def run(states, widths, words):
        for row in range(len(states)):
            store(states, row, push(load(states, row), ints(0), load(widths, row), words, LANES)[0])

    widths = np.arange(1, 2**15 + 1).repeat(LANES).reshape(-1, LANES)
    quotients = np.random.default_rng(0).integers(2**16, 2**17, widths.shape)
    quotients[:, :4] = 2**17 - 1
    rests = np.resize([0, 1, -2, -1], LANES) % widths
    states = (quotients * widths + rests).astype(np.int32)
    run(states, widths.astype(np.int32), np.empty(LANES, np.int32))
    np.testing.assert_array_equal(states.view(np.uint32), quotients * SLOTS + rests)


def test_symbols_come_back_and_cost_their_entropy():
    symbols = np.rint(noise(4000, LANES).clip(-3.5, 3.5) * SIGMAS + CENTRES).astype(np.int32)
    space = np.zeros(symbols.size + 3 * LANES, np.int32)
    words = space[encode(symbols, space) :].astype(np.uint16)
    decoded, count = np.empty_like(symbols), len(words)
    assert decode(np.pad(words, (0, LANES + 1)).astype(np.int32), count, decoded) == count
    np.testing.assert_array_equal(decoded, symbols)
    chances = norm.cdf(symbols + 0.5, CENTRES, SIGMAS) - norm.cdf(symbols - 0.5, CENTRES, SIGMAS)
    assert 16 * count == pytest.approx(-np.log2(chances).sum(), rel=0.004)
