"""Works out how a track of floats was made from counts, closely enough to repeat its rounding.

The track's *levels* are its distinct values. Their gaps give the step, and a straight line through
them gives gain and offset to better than the last bit. Then each usual way of calibrating is tried.
Nothing here need be right: the caller checks every sample.
"""

import math

import numpy as np

from ..._dtypes import Array
from ..._payload.grids import DIVIDES, LOW_BITS, ON_GRID, SINGLE_RESULT, SINGLE_STEPS
from ..._simd.jit import inline, kernel

# A gap fits a step if it is this near to a multiple. Half of all random gaps do.
_TOLERANCE = 0.26
_COMPARED_GAPS = 64
# Formulas are compared on this many levels, taken in golden-ratio order to spread them.
_PROBES, _GOLDEN = 256, 0.6180339887498949
# Correcting this share of the levels costs less than 0.2 bits a sample, so the search stops.
_GOOD_ENOUGH = 0.025
# The count at which the product is 0 is sought this far beyond the track's range, and no further
# than the limit. Far away only the product's power of two and the phase of its rounding matter, and
# a few hundred counts in a row offer every phase.
_NEAR, _FURTHEST, _POWERS, _PHASES = 2048, 1 << 13, 21, 384
# That search is slow when it fails, so a frame drops it once failures lead by this many tracks.
_PATIENCE = 8
# The lattice coder holds this many steps. A float that needs more would travel verbatim.
_LATTICE_STEPS = 2.0**23
_SINGLE = ON_GRID | SINGLE_RESULT | SINGLE_STEPS
_FRACTION = (1 << 52) - 1
_FORM, _ZERO, _GAIN, _OFFSET, _SAVING, _MISSED = range(6)


def fit_grids(tracks: Array) -> tuple[Array, Array, Array]:
    """Each track's form (0 without a grid), its terms, and the bits a sample it may save."""
    ordered = np.sort(tracks, axis=1).astype(np.float64, order="C", copy=False)
    negative_zeros = np.count_nonzero((tracks == 0) & np.signbit(tracks), axis=1)
    fits = np.zeros((len(tracks), 6))
    _fit_tracks(ordered, negative_zeros, np.empty((4, tracks.shape[1])), fits)
    # A negative gain turns the count 0 into -0.0.
    flip = 2 * negative_zeros > np.count_nonzero(tracks == 0, axis=1)
    flip &= fits[:, _OFFSET] == 0
    fits[flip, _ZERO:_SAVING] *= -1
    return fits[:, _FORM].astype(np.int64), fits[:, _ZERO:_SAVING].T.copy(), fits[:, _SAVING]


@inline
def _bits(value: float) -> int:
    return int(np.float64(value).view(np.int64))


@inline
def _float(bits: int) -> float:
    return float(np.int64(bits).view(np.float64))


@inline
def _single(value: float) -> float:
    return float(np.float64(np.float32(value)))


@inline
def _rounded(value: float, form: int) -> float:
    return _single(value) if form & SINGLE_STEPS else value


@inline
def _neighbour(value: float, form: int, places: int) -> float:
    """A nearby number of the form's precision."""
    unit = 1 << LOW_BITS if form & SINGLE_STEPS else 1
    return _float(_bits(_rounded(value, form)) + places * unit)


@inline
def _lowest_bit(value: float) -> float:
    bits = _bits(abs(value))
    return abs(value) - _float(bits & (bits - 1)) if bits & _FRACTION else abs(value)


@inline
def _short(value: float) -> float:
    """The leading 24 bits, whose product with a count is exact."""
    return _float(_bits(value) >> LOW_BITS << LOW_BITS)


@inline
def _lost(a: float, b: float) -> float:
    """What rounding takes from a + b, by Knuth's two-sum."""
    part = (a + b) - a
    return (a - ((a + b) - part)) + (b - part)


@inline
def _residual(level: float, count: float, anchor: float, step: float) -> float:
    return ((level - anchor) - count * step) + _lost(level, -anchor)


@inline
def _find_levels(ordered: Array, levels: Array) -> int:
    """Writes them in order, and returns their number."""
    singles = 0
    for t in range(1, len(ordered) - 1):
        singles += ordered[t - 1] < ordered[t] < ordered[t + 1]
    # Where nearly every value recurs, those that do not may be strays.
    least, found, start = 2 if 8 * singles < len(ordered) else 1, 0, 0
    for t in range(1, len(ordered) + 1):
        if t == len(ordered) or ordered[t] != ordered[start]:
            if t - start >= least and abs(ordered[start]) < np.inf:
                levels[found] = ordered[start]
                found += 1
            start = t
    return found


@inline
def _refine_step(levels: Array, step: float) -> float:
    """Each pass makes the step precise enough for wider gaps. 0 if they do not fit it."""
    widest, wider = 1.0, True
    while wider:
        total = steps = 0.0
        fitting = stray = 0
        wider = False
        for index in range(1, len(levels)):
            gap = levels[index] - levels[index - 1]
            multiple = np.rint(gap / step)
            if multiple > widest:
                wider = widest < _LATTICE_STEPS
                continue
            near = abs(gap - multiple * step) < _TOLERANCE * step
            if near:
                total, steps = total + gap, steps + multiple
            fitting += near and multiple > 0
            stray += not (near and multiple > 0)
            if stray > 16 + fitting // 2:
                return 0.0
        step = total / steps if steps else step
        widest *= 3
    return step if fitting > 0.75 * (len(levels) - 1) else 0.0


@inline
def _find_step(levels: Array) -> float:
    """Tries the least of ever more gaps, so that strays come late, and then its fractions."""
    gaps, reach, tried, divisor = len(levels) - 1, 1, np.inf, 1
    while divisor <= 4:
        least = np.inf
        for index in range(max(gaps // 2 - reach, 0), min(gaps // 2 + reach, gaps)):
            least = min(least, levels[index + 1] - levels[index])
        if least / divisor < tried:
            tried = least / divisor
            step = _refine_step(levels, tried)
            if step > 0:
                return step
        divisor += reach > gaps // 2
        reach *= 4
    return 0.0


@inline
def _find_ramp_step(levels: Array, step: float, rounding: float) -> float:
    """A fast ramp, such as an encoder's angle, has no gap of one step, but gaps that differ by one.

    Returns `step` if that fits the gaps closely, or if nothing else does.
    """
    some = levels[max((len(levels) - _COMPARED_GAPS) // 2, 0) :][:_COMPARED_GAPS]
    least, close = np.inf, 0
    for one in range(1, len(some)):
        gap = some[one] - some[one - 1]
        close += step > 0 and abs(gap - np.rint(gap / step) * step) <= 8 * rounding
        for other in range(1, one):
            difference = abs(gap - (some[other] - some[other - 1]))
            least = min(least, difference if difference > 8 * rounding else np.inf)
    finer = _refine_step(levels, least) if least < np.inf and 4 * close < 3 * len(some) else 0.0
    return finer if finer > 0 else step


@inline
def _fit_line(
    levels: Array, counts: Array, anchor: float, step: float, relative: bool
) -> tuple[float, float]:
    """What least squares adds to `anchor` and `step`, for equal errors or `relative` ones."""
    total = mean_count = mean = spread = product = 0.0
    for index in range(len(levels)):
        weight = 1 / (1 + (levels[index] / step) ** 2) if relative else 1.0
        total += weight
        mean_count += weight * counts[index]
        mean += weight * _residual(levels[index], counts[index], anchor, step)
    mean_count, mean = mean_count / total, mean / total
    for index in range(len(levels)):
        weight = 1 / (1 + (levels[index] / step) ** 2) if relative else 1.0
        count = counts[index] - mean_count
        spread += weight * count * count
        product += weight * count * (_residual(levels[index], counts[index], anchor, step) - mean)
    return mean - mean_count * product / spread, product / spread


@inline
def _drop_strays(levels: Array, counts: Array, step: float, rounding: float) -> tuple[int, float]:
    """Closes up the levels that lie on a line, with their counts. Their number and rms error."""
    found, middle = len(levels), len(levels) // 2
    anchor, short, error = levels[middle], _short(step), 0.0
    for index in range(middle, max(middle - 8, 0), -1):
        if abs((levels[index] - levels[index - 1]) / step - 1) < _TOLERANCE / 2:
            anchor = levels[index]
            break
    for index in range(found):
        counts[index] = np.rint((levels[index] - anchor) / step)
    for _ in range(16):
        shift, slope = _fit_line(levels[:found], counts, anchor, short, False)
        squares = 0.0
        for index in range(found):
            residual = _residual(levels[index], counts[index], anchor, short)
            squares += ((residual - shift - slope * counts[index]) / step) ** 2
        error, kept = math.sqrt(squares / found) * step, 0
        for index in range(found):
            residual = _residual(levels[index], counts[index], anchor, short)
            levels[kept], counts[kept] = levels[index], counts[index]
            kept += abs(residual - shift - slope * counts[index]) <= max(3 * error, 2 * rounding)
        if kept == found or kept < 2:
            return kept, error
        found = kept
    return found, error


@inline
def _try(probes: Array, form: int, zero: float, gain: float, offset: float, best: Array) -> None:
    """Keeps a formula if it misses fewer of the probes, which are levels over counts."""
    missed, rate = 0, best[_MISSED]
    if rate == 0 or not (gain > 0 and abs(zero) + gain + abs(offset) < np.inf):
        return
    for index in range(probes.shape[1]):
        value = _rounded(probes[1, index] + zero, form)
        value = _rounded(value / gain if form & DIVIDES else value * gain, form) + offset
        missed += (_single(value) if form & SINGLE_RESULT else value) != probes[0, index]
        # Thousands are tried, so one that is not well ahead is given up early.
        if missed > 2 + 0.6 * rate * index:
            return
    if missed < rate * probes.shape[1]:
        best[_FORM], best[_ZERO], best[_GAIN], best[_OFFSET] = form, zero, gain, offset
        best[_MISSED] = missed / probes.shape[1]


@inline
def _try_without_offset(probes: Array, form: int, anchor: float, step: float, best: Array) -> None:
    """(count + zero) × gain and ÷ divisor, with a whole zero or any."""
    far = 0
    for index in range(probes.shape[1]):
        far = index if abs(probes[0, index]) > abs(probes[0, far]) else far
    whole = np.rint(anchor / step)
    ratio = probes[0, far] / (probes[1, far] + whole)
    for places in (0, -1, 1, -2, 2):
        for divides in (0, DIVIDES):
            gain = _neighbour(1 / ratio if divides else ratio, form, places)
            _try(probes, form | divides, whole, gain, 0.0, best)
    for places in (0, -1, 1):
        for divides in (0, DIVIDES):
            gain = _neighbour(1 / step if divides else step, form, places)
            for zero_places in (0, -1, 1):
                zero = _neighbour(anchor * gain if divides else anchor / gain, form, zero_places)
                _try(probes, form | divides, zero, gain, 0.0, best)


@inline
def _middle_gain(levels: Array, counts: Array, zero: float) -> float:
    """The middle of the gains whose product with each count rounds to its float32 level."""
    low, high = 0.0, np.inf
    for index in range(len(levels)):
        size, count = abs(levels[index]), abs(counts[index] + zero)
        if count:
            half = _float(_bits(size) & ~_FRACTION) * 2.0**-24
            low, high = max(low, (size - half) / count), min(high, (size + half) / count)
    return (low + high) / 2


@inline
def _try_with_offset(
    probes: Array, form: int, line: tuple[float, float, float, float], best: Array
) -> None:
    """(count + zero) × gain + offset. Only the product's rounding shows which zero it was."""
    anchor, shift, short, slope = line
    gain, divisor = _rounded(short + slope, form), np.rint(1 / (short + slope))
    low = high = middle = 0.0
    for count in probes[1]:
        low, high, middle = min(low, count), max(high, count), middle + count / probes.shape[1]
    near = 4 * int(min(_NEAR + high - low, _FURTHEST))
    # Each power of two rounds the offset its own way, which bends a line across several. There the
    # gain may be one place off, and the smallest level knows the offset better than the line does.
    bent = (high - low) * gain > abs(anchor) / 2
    for index in range(near + _POWERS * _PHASES):
        if best[_MISSED] <= _GOOD_ENOUGH:
            return
        if index < near:
            # Outwards from counts that centre on 0, and from an offset of 0.
            centre = anchor / gain if index & 1 else -middle
            zero = np.rint(centre) + (~(index >> 2) if index & 2 else index >> 2)
        else:
            power, phase = divmod(index - near, _PHASES)
            zero = np.rint(math.sqrt(2) * (_NEAR << power) - middle) + phase
        for variant in range(4):
            if variant == 3:
                if not abs(divisor * gain - 1) < 2.0**-22:
                    continue
                trial, term, rest = form | DIVIDES, divisor, (1 - short * divisor) / divisor
                product = zero / divisor
            else:
                if variant and not bent:
                    continue
                trial, term = form, _neighbour(gain, form, (0, -1, 1)[variant])
                product, rest = zero * term, term - short
            # The line turns about its middle to take the slope of the rounded gain.
            small = _lost(anchor, -zero * short) + shift + (slope - rest) * middle - zero * rest
            offset = anchor - _rounded(product, form) if bent else (anchor - zero * short) + small
            _try(probes, trial, zero, term, _rounded(offset, form), best)


@inline
def _try_nearby_offsets(probes: Array, best: Array) -> None:
    form, zero, gain, offset = int(best[_FORM]), best[_ZERO], best[_GAIN], best[_OFFSET]
    for places in (-1, 1, -2, 2):
        _try(probes, form, zero, gain, _neighbour(offset, form, places), best)


@inline
def _fit_track(
    ordered: Array, has_negative_zero: bool, patient: bool, scratch: Array, best: Array
) -> None:
    found = _find_levels(ordered, scratch[0])
    # The ends are left out, where a spike would have great leverage.
    levels, counts = scratch[0, (found + 32) // 48 : found - (found + 32) // 48], scratch[1]
    if len(levels) < 2:
        return
    finest, singles = np.inf, 0
    for level in scratch[0, :found]:
        finest = min(finest, _lowest_bit(level) if level else np.inf)
        singles += _single(level) == level
    single, largest = 4 * singles > 3 * found, max(abs(levels[0]), abs(levels[-1]))
    rounding = largest * (2.0**-23 if single else 2.0**-52)
    step = _find_step(levels)
    if 10 * found > 9 * len(ordered):
        step = _find_ramp_step(levels, step, rounding)
    # All floats lie on a grid as fine as their rounding.
    if not step > rounding:
        return
    if levels[-1] - levels[0] < _LATTICE_STEPS * finest and not has_negative_zero:
        best[_SAVING] = math.log2(step / finest)
    else:
        # Byte planes waste at least a bit that the lattice coder does not.
        best[_SAVING] = math.log2(step / max(rounding, finest)) + 1
    if best[_SAVING] < 0.5:
        return
    found, error = _drop_strays(levels, counts, step, rounding)
    if found < 2:
        return

    # The smallest level is the most precise, so it becomes the count 0.
    levels, smallest = levels[:found], 0
    for index in range(found):
        smallest = index if abs(levels[index]) < abs(levels[smallest]) else smallest
    anchor, origin, short = levels[smallest], counts[smallest], _short(step)
    for index in range(found):
        counts[index] -= origin
    probes = scratch[2:, : min(found, _PROBES)]
    for index in range(probes.shape[1]):
        chosen = int(index * _GOLDEN % 1 * found)
        probes[0, index], probes[1, index] = levels[chosen], counts[chosen]

    shift, slope = _fit_line(levels, counts, anchor, short, False)
    gain, double = short + slope, ON_GRID | SINGLE_RESULT * single
    form = _SINGLE if single else ON_GRID
    if not (gain > 0 and abs(shift / gain) + gain < np.inf):
        return
    best[_FORM], best[_ZERO], best[_GAIN], best[_OFFSET] = double, shift / gain, gain, anchor
    best[_MISSED] = 1
    _try_without_offset(probes, form, anchor, gain, best)
    if single:
        whole = np.rint(anchor / gain)
        _try(probes, double, whole, _middle_gain(levels, counts, whole), 0.0, best)
        moved, turned = _fit_line(levels, counts, anchor, short, True)
        _try(probes, double, 0.0, short + turned, anchor + moved, best)
    _try(probes, double, shift / gain, gain, anchor, best)
    if patient and error < 2 * max(rounding, finest):
        _try_with_offset(probes, form, (anchor, shift, short, slope), best)
        _try_nearby_offsets(probes, best)


@kernel
def _fit_tracks(ordered: Array, negative_zeros: Array, scratch: Array, fits: Array) -> None:
    patience = _PATIENCE
    for track in range(len(ordered)):
        _fit_track(ordered[track], negative_zeros[track] > 0, patience > 0, scratch, fits[track])
        patience += -1 if fits[track, _MISSED] > 8 * _GOOD_ENOUGH else 1
