"""The share of each track's noise that is its own. A map-maker removes the rest.

In each band, the modes that many tracks share are taken out one by one, by power iteration, while
they stand above what chance gives. Then each track is differenced with its best partner, if it has
one. Every result is the noise of a combination of tracks that an analysis could form, over the
noise that independent errors would leave in it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._dtypes import Array
from ..._model.interleave import by_track, copy_tracks, padded
from ..._simd.jit import brief_kernel, inline, kernel
from ..._simd.load_store import broadcast, load, local_vectors, store, transpose
from ..._simd.vector import LANES, Lanes, any_lane, floats, fma, maximum, sqrt, where
from ..._simd.workspace import Workspace, per_thread
from .partners import find_partners
from .periodogram import BandScratch, TrackSpectra, band_scratch, level_between_lines
from .running_window import RunningWindow

_MOST_MODES = 16
# A mode three times as strong as the chance ones converges in this many rounds.
_ROUNDS = 4
# Over the Marchenko-Pastur edge, which noise that is not quite steady exceeds a little.
_EDGE_MARGIN = 1.25
# The most that a pair's mode can have. Pairs are left to the search for partners.
_PAIR_ENERGY = 2.0
# The account of what the modes leave of a track's own noise is rough, and not trusted below this.
_LEAST_KEPT = 0.25
# In a band where their correlation is under this many standard errors, partners are not used.
_PARTNER_SIGMAS = 2.5
# A smaller share is float32's rounding: the track is a copy or a sum of others, not a detector.
_LEAST_SHARE = 1e-9
_TINY = 2.0**-80

_PIECES = Workspace()
_MODES = Workspace()
_SUMS = Workspace()
_PACKED = Workspace()


class _Removal(NamedTuple):
    """What has been taken out. Arrays end with an axis of tracks, and most start with bands."""

    directions: Array  # (bands, modes, tracks), each of unit length
    counts: Array  # of modes in each band
    freedom: Array  # the real degrees of freedom that a track has in each band
    scales: Array  # 1 over the length of what is left
    kept: Array  # the share of independent noise that the removal leaves
    partners: Array  # -1 for none
    best: Array  # (groups, 16): the score with that partner
    start: Array  # a random template
    template: Array
    sums: Array  # (rows, 16)
    modes: Array  # (bands, tracks): the independent bins
    shares: Array  # the same shape
    packed: Array  # (groups, every second bin, 16)


def own_shares(spectra: TrackSpectra, noiseless: Array, window: RunningWindow) -> Array:
    """(bands, tracks), at most 1. The spectra's amplitudes are used up."""
    x, originals = _without_copies(spectra)
    # Only tracks of the same time share noise, so each piece of the rows is searched on its own.
    # Two rows can only be partners, which are found as well in full groups, and sooner.
    tracks = len(window.quanta) * window.per_row
    pieces = window.per_row if len(window.quanta) > 2 else 1
    width = padded(tracks // pieces)
    if pieces > 1:
        apart = _PIECES.array((pieces * width // LANES, *x.shape[1:]))
        if width * pieces > tracks:
            apart[:] = 0
        row, piece = np.divmod(each := np.arange(tracks), pieces)
        copy_tracks(x, each, 0, apart, piece * width + row)
        x = apart
    shares = np.empty_like(spectra.levels)
    work, bins = _new_removal(x.shape[1], len(shares), width), band_scratch(x.shape[1] // 2)
    _find_shares(x, spectra, originals, noiseless, window, work, bins, shares)
    return shares


def remove_modes(spectra: TrackSpectra) -> None:
    """From the amplitudes of tracks that are all of one time."""
    x, _ = _without_copies(spectra)
    _remove_modes(x, spectra.modes, spectra.edges, _new_removal(x.shape[1], *spectra.modes.shape))


@per_thread
def _new_removal(rows: int, bands: int, tracks: int) -> _Removal:
    return _Removal(
        directions=_MODES.array((bands, _MOST_MODES, tracks)),
        counts=np.empty(bands, np.int64),
        freedom=np.empty(bands),
        scales=np.empty((bands, tracks), np.float32),
        kept=np.empty((bands, tracks), np.float32),
        partners=np.empty(tracks, np.int32),
        best=np.empty((tracks // LANES, LANES), np.float32),
        start=np.random.default_rng(0).standard_normal(rows, np.float32),
        template=np.empty(rows + LANES, np.float32),
        sums=_SUMS.array((rows + LANES, LANES)),
        modes=np.empty((bands, tracks), np.float32),
        shares=np.empty((bands, tracks), np.float32),
        packed=_PACKED.array((tracks // LANES, rows // 4 + bands, LANES), np.int32),
    )


def find_originals(entropy: Array, line_ratio: Array) -> Array:
    """For each track, the first whose spectrum has the same two figures to the last bit."""
    originals, table = np.empty(len(entropy), np.int64), np.zeros(2 * len(entropy), np.int64)
    _find_originals(entropy.view(np.uint32), line_ratio.view(np.uint32), table, originals)
    return originals


@brief_kernel
def _find_originals(keys: Array, checks: Array, table: Array, originals: Array) -> None:
    """`table` is a hash table of tracks, each plus 1."""
    for track in range(len(keys)):
        own = keys[track], checks[track]
        slot = np.int64(keys[track] ^ checks[track]) % len(table)
        while table[slot] and (keys[table[slot] - 1], checks[table[slot] - 1]) != own:
            slot = (slot + 1) % len(table)
        if not table[slot]:
            table[slot] = track + 1
        originals[track] = table[slot] - 1


def _without_copies(spectra: TrackSpectra) -> tuple[Array, Array]:
    """The amplitudes with two rows for each bin, and the original of each track.

    A detector that was recorded twice counts once.
    """
    x = spectra.amplitudes.reshape(len(spectra.amplitudes), -1, LANES)
    originals = find_originals(spectra.entropy, spectra.line_ratio)
    if len(copies := (originals != np.arange(len(originals))).nonzero()[0]):
        x[by_track(copies)] = 0
    return x, originals


@inline
def _rescale(x: Array, low: int, high: int, scales: Array) -> int:
    """Returns how many tracks have anything in these rows."""
    for group in range(len(x)):
        one = other = floats(0)
        for row in range(low, high, 2):
            real, imaginary = load(x, (group, row)), load(x, (group, row + 1))
            one, other = fma(real, real, one), fma(imaginary, imaginary, other)
        store(scales, group * LANES, where(one + other > _TINY, 1 / sqrt(one + other), 0))
    count = 0
    for scale in scales:
        count += scale > 0
    return count


@inline
def _overlap(x: Array, group: int, low: int, high: int, template: Array) -> Lanes:
    one = other = floats(0)
    for row in range(low, high, 2):
        one = fma(load(x, (group, row)), broadcast(template, row), one)
        other = fma(load(x, (group, row + 1)), broadcast(template, row + 1), other)
    return one + other


@inline
def _iterate(
    x: Array, low: int, high: int, scales: Array, direction: Array, work: _Removal
) -> float:
    """From a template to a direction, and to a better template. Returns the template's energy."""
    for row in range(low, high + LANES):
        store(work.sums, row, 0)
    for group in range(len(x)):
        scale = load(scales, group * LANES)
        along = _overlap(x, group, low, high, work.template) * scale
        store(direction, group * LANES, along)
        along *= scale
        for row in range(low, high):
            store(work.sums, row, fma(load(x, (group, row)), along, load(work.sums, row)))
    length = _TINY
    for along in direction:
        length += along * along
    inverse, energy = np.float32(1 / math.sqrt(length)), _TINY
    for track in range(len(direction)):
        direction[track] *= inverse
    tile = local_vectors(LANES, np.float32)
    for row in range(low, high, LANES):
        # Sixteen rows at a time are summed across their lanes.
        transpose(work.sums, row, tile, 0)
        total = floats(0)
        for lane in range(LANES):
            total += load(tile, lane)
        store(work.template, row, total * inverse)
    for row in range(low, high):
        energy += work.template[row] ** 2
    return energy


@inline
def _remove_in_band(x: Array, low: int, high: int, band: int, work: _Removal) -> None:
    scales, freedom = work.scales[band], work.freedom[band]
    tracks = _rescale(x, low, high, scales)
    # Half of the tracks' worth of modes would leave the rest looking like partners.
    for mode in range(min(_MOST_MODES, (tracks - 1) // 2, int(freedom) // 3)):
        direction = work.directions[band, mode]
        for row in range(low, high):
            work.template[row] = work.start[row]
        for _ in range(_ROUNDS):
            energy = _iterate(x, low, high, scales, direction, work)
        # The tracks that have lost part of their own noise were scaled up, and now look alike.
        independent = 0.0
        for track in range(len(direction)):
            independent += direction[track] ** 2 / max(work.kept[band, track], _LEAST_KEPT)
        edge = independent * (1 + math.sqrt((tracks - mode) / (freedom - mode))) ** 2
        if not energy > max(_EDGE_MARGIN * edge, _PAIR_ENERGY):
            return
        for group in range(len(x)):
            first = group * LANES
            weight = _overlap(x, group, low, high, work.template) * (-1 / energy)
            for row in range(low, high):
                value = load(x, (group, row))
                rest = fma(weight, broadcast(work.template, row), value)
                store(x, (group, row), where(value == 0, 0, rest))
            along = load(direction, first)
            store(work.kept, (band, first), load(work.kept, (band, first)) - along * along)
        work.counts[band] += 1
        _rescale(x, low, high, scales)


@kernel
def _remove_modes(x: Array, modes: Array, edges: Array, work: _Removal) -> None:
    """`modes` are the independent bins of each band and track."""
    for band in range(len(modes)):
        total, measured = 0.0, 0
        for track in range(modes.shape[1]):
            total, measured = total + modes[band, track], measured + (modes[band, track] > 0)
            work.kept[band, track] = 1
        work.counts[band], work.freedom[band] = 0, 2 * total / max(measured, 1)
        _remove_in_band(x, 2 * edges[band], 2 * edges[band + 1], band, work)


@inline
def _subtract_partner(x: Array, low: int, high: int, band: int, track: int, work: _Removal) -> None:
    """From the track's lane of `work.sums`, scaled so that independent noise keeps its level."""
    partner, lane = work.partners[track], track % LANES
    own, theirs = work.sums[:, lane], x[partner // LANES, :, partner % LANES]
    scales, product = work.scales[band], 0.0
    for row in range(low, high):
        product += own[row] * theirs[row]
    r = product * scales[track] * scales[partner]
    sign, kept = math.copysign(1, r), work.kept[band, track]
    both = kept + work.kept[band, partner]
    for mode in range(work.counts[band]):
        both += 2 * sign * work.directions[band, mode, track] * work.directions[band, mode, partner]
    # With little of either left, the modes have already taken out all that the two share.
    if r * r * work.freedom[band] > _PARTNER_SIGMAS**2 and both > 0.5:
        weight, scale = (
            sign * scales[partner] / scales[track],
            math.sqrt(max(kept, _LEAST_KEPT) / both),
        )
        for row in range(low, high):
            own[row] = (own[row] - weight * theirs[row]) * scale if own[row] and theirs[row] else 0


@inline
def _measure_rest(x: Array, edges: Array, work: _Removal, bins: BandScratch, shares: Array) -> None:
    for band in range(len(shares)):
        low, high, count = edges[band], edges[band + 1], work.counts[band]
        for group in range(len(x)):
            first = group * LANES
            if not (count or any_lane(load(work.partners, first) >= 0)):
                continue
            for row in range(2 * low, 2 * high):
                store(work.sums, row, load(x, (group, row)))
            for track in range(first, first + LANES):
                if work.partners[track] >= 0:
                    _subtract_partner(x, 2 * low, 2 * high, band, track, work)
            for k in range(low, high):
                real, imaginary = load(work.sums, 2 * k), load(work.sums, 2 * k + 1)
                power = fma(real, real, imaginary * imaginary)
                store(bins.power, k, power)
                store(bins.weights, k, floats(power > 0))
            # Each mode takes one of the degrees of freedom in frequency with it too.
            kept = maximum(load(work.kept, (band, first)), _LEAST_KEPT)
            left = kept * (1 - count / work.freedom[band])
            store(shares, (band, first), level_between_lines(bins, low, high) / left)


@inline
def _trusted_share(
    share: float, alone: bool, distant: float, level: float, noiseless: float
) -> float:
    # A partner here and a distant one may share the same noise, which must not count twice.
    share = share * distant if alone else np.minimum(share, distant)
    return share if _LEAST_SHARE < share < 1 and share * level > noiseless else 1.0


@kernel
def _find_shares(
    amplitudes: Array,
    spectra: TrackSpectra,
    originals: Array,
    noiseless: Array,
    window: RunningWindow,
    work: _Removal,
    bins: BandScratch,
    shares: Array,
) -> None:
    """`amplitudes` is (groups, rows, 16), with two rows for each bin, and piece after piece."""
    groups, tracks = len(work.packed), len(window.quanta) * window.per_row
    pieces = len(amplitudes) // groups
    for piece in range(pieces):
        for band in range(len(shares)):
            for place in range(groups * LANES):
                track = place * pieces + piece
                work.modes[band, place] = spectra.modes[band, track] if track < tracks else 0
                work.shares[band, place] = 1
        x = amplitudes[piece * groups : (piece + 1) * groups]
        _remove_modes(x, work.modes, spectra.edges, work)
        find_partners(
            x, spectra.edges, work.scales, work.freedom, work.packed, work.best, work.partners
        )
        _measure_rest(x, spectra.edges, work, bins, work.shares)
        for track in range(len(originals)):
            original = min(originals[track], tracks - 1)
            place, distant = original // pieces, window.distant_shares[original // window.per_row]
            for band in range(len(shares) if original % pieces == piece else 0):
                share, level = work.shares[band, place], spectra.levels[band, track]
                alone = work.partners[place] < 0
                shares[band, track] = _trusted_share(share, alone, distant, level, noiseless[track])
