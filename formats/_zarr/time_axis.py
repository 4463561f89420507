"""Signs in the data that time runs along another axis. Samples to ignore are NaN."""

from dataclasses import asdict

import numpy as np

from ...codec import Settings, compress, decompress
from ...codec.internal import Array, nominal_noise

# In amplitude. Honest ratios that should be 1 stay well under this.
_CLEARLY = 1.5
# Fewer differences than this are no evidence.
_FEWEST = 64
# In amplitude, how far the error may exceed its promise: for all lines together, and for any one.
_TOLERANCE, _LINE_TOLERANCE = 1.12, 1.25
# Six standard deviations of the logarithm of a Cauchy variable's median size, times √samples.
_SCATTER = 6 * np.pi / 2
# A trial along another axis codes this many lines, if they are long enough to show a spectrum.
_TRIAL_LINES, _SHORTEST_TRIAL = 32, 512
# A median misses a few huge errors. This many times a 1% budget's median error is 4σ.
_GROSS, _GROSS_SHARE = 40, 0.01


def likelier_axis(chunk: Array) -> int | None:
    """An axis that is clearly time where the last is not: longer, smoother, and with a drift."""
    for axis in range(chunk.ndim - 1):
        if chunk.shape[axis] > chunk.shape[-1]:
            (near, far), (last_near, last_far) = _changes(chunk, axis), _changes(chunk, -1)
            if min(far, last_near) > _CLEARLY * near > 0 and last_far < _CLEARLY * last_near:
                return axis
    return None


def harmed_axis(before: Array, after: Array, time_axis: int, settings: Settings) -> int | None:
    """An axis along which the coding would have broken its promise, if that axis were time.

    Detectors with offsets, transposed, look just like detectors that share white noise. So this
    does not ask which is the case, only whether the error is small in both.
    """
    # With the tolerance, this is the twice nominal that a fixed rate promises.
    noise = settings.max_noise or 2 * nominal_noise(settings.bits or 0) / _TOLERANCE**2
    promise = np.sqrt((1 + noise) ** 2 - 1)
    with np.errstate(all="ignore"):
        error = np.where(after == before, np.nan, after - before)
        if settings.plain:
            # The paper's scheme promises nothing on drifting data, even along the right axis.
            promise = max(promise, _median(_relative(error, before, time_axis)))
        for axis in range(before.ndim):
            if axis == time_axis % before.ndim or before.shape[axis] < 2:
                continue
            ratios = _relative(error, before, axis) / promise
            if _exceeds(ratios.reshape(1, -1), _TOLERANCE) or _exceeds(ratios, _LINE_TOLERANCE):
                return axis
            # Steps overstate a floor that lies between lines, or under coloured noise.
            is_longer = before.shape[axis] > max(before.shape[time_axis], _SHORTEST_TRIAL - 1)
            if is_longer and _loses_to_trial(error, before, axis, settings):
                return axis
    return None


def _loses_to_trial(error: Array, data: Array, axis: int, settings: Settings) -> bool:
    """Whether coding some of the lines along `axis` leaves clearly less error."""
    errors, lines = _lines(error, axis), _lines(data, axis)
    chosen = np.flatnonzero(np.isfinite(errors).any(axis=1))[:_TRIAL_LINES]
    if not len(chosen):
        return False
    trial = decompress(compress(lines[chosen], **asdict(settings))) - lines[chosen]
    errors, trial = np.abs(errors[chosen]), np.abs(np.where(trial == 0, np.nan, trial))
    gross = (errors > _GROSS * _median(trial)).sum() > _GROSS_SHARE * np.isfinite(errors).sum()
    return bool(gross) or _exceeds((errors / trial).reshape(1, -1), _TOLERANCE)


def _lines(array: Array, axis: int) -> Array:
    return np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis])


def _relative(error: Array, data: Array, axis: int) -> Array:
    """The error's steps over the data's, in lines along `axis`. The median is error over noise."""
    steps = np.diff(data, axis=axis)
    ratios = np.abs(np.diff(error, axis=axis) / np.where(steps == 0, np.nan, steps))
    return _lines(ratios, axis)


def _exceeds(lines: Array, tolerance: float) -> bool:
    """Whether any line's median is significantly over `tolerance`."""
    counts = np.isfinite(lines).sum(axis=1)
    limits = tolerance * np.exp(_SCATTER / np.sqrt(counts))
    over = (lines > limits[:, None]).sum(axis=1)
    return bool(((2 * over > counts) & (counts >= _FEWEST)).any())


def _changes(chunk: Array, axis: int) -> tuple[float, float]:
    """The typical change between neighbours, and across half of what is written."""
    lines = np.moveaxis(chunk, axis, 0)
    lines = lines[np.isfinite(lines).any(axis=tuple(range(1, lines.ndim)))]
    half = max(1, len(lines) // 2)
    with np.errstate(all="ignore"):
        return _median(abs(lines[1:] - lines[:-1])), _median(abs(lines[half:] - lines[:-half]))


def _median(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) >= _FEWEST else np.nan
