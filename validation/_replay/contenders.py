"""The contenders of a replay. Each takes a recording piece by piece and gives it back decoded."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from time import perf_counter

import numpy as np

from ... import codec
from ...codec import Block, Settings
from ...codec.internal import Array
from .._floor import BLOCK
from .._measures import Band, Floats, block_floors, increase_over, median_and_p95, steady_floor
from .._peers import (
    LOSSLESS,
    LOSSY,
    NoiseMatch,
    PeerCodec,
    StepGrid,
    at_equal_noise,
    interpolate_holes,
)
from .gain import GainProbe, GainSums
from .round_trip import PIECE_VALUES, RoundTrip, Usage

# A peer's variant and step are chosen on this many values: a round figure, which bounds the time.
_TUNING_VALUES = 1 << 18
# An excerpt keeps rows of at least the encoder's usual span.
_EXCERPT_SAMPLES = 4096


@dataclass(frozen=True)
class PieceNoise:
    """A piece's noise. `white` is each detector's level, as far as it is known."""

    tod: Array
    band: Band
    white: Floats

    @cached_property
    def floors(self) -> Floats:
        """Of this piece alone, for the peers' steps. A piece too short has the white level."""
        floors = block_floors(self.tod, self.band)
        return np.where(floors > 0, floors, self.white[:, None])

    @cached_property
    def floor(self) -> Floats:
        return steady_floor(self.floors, np.ones(self.floors.shape))


class Contender(ABC):
    """One row of the table: one of todpack's settings, or another compressor."""

    def __init__(self, name: str, *, is_exact: bool, matched_to: str | None = None) -> None:
        self.name, self.is_exact, self.matched_to = name, is_exact, matched_to
        self.usage = Usage()
        self.gain = GainSums()

    @abstractmethod
    def run(self, piece: Block, noise: PieceNoise) -> Array:
        """The piece as it would arrive."""

    @abstractmethod
    def probe(self, probe: GainProbe) -> None:
        """Add to `gain`. The probe's bytes and time do not count."""


class TodpackContender(Contender):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings.label, is_exact=settings.lossless)
        self.settings = settings
        self._round_trip = RoundTrip(settings, self.usage)

    def run(self, piece: Block, noise: PieceNoise) -> Array:
        return self._round_trip(piece)

    def probe(self, probe: GainProbe) -> None:
        self.gain += probe.measure(self.compress_alone(probe.tod))

    def compress_alone(self, tod: Array) -> Array:
        """The round trip of an array that is no part of the recording's stream."""
        return codec.decompress(codec.compress(tod, **asdict(self.settings)))


class LosslessPeerContender(Contender):
    def __init__(self, peer: PeerCodec) -> None:
        super().__init__(peer.name, is_exact=True)
        self._peer = peer
        self._variant: str | None = None

    def run(self, piece: Block, noise: PieceNoise) -> Array:
        if self._variant is None:
            sample = piece.data[excerpt(np.ones(len(piece.data), bool), _TUNING_VALUES)]
            self._variant = self._peer.smallest_variant(sample, None)
        return _timed(self.usage, self._peer, piece.data, None, self._variant)

    def probe(self, probe: GainProbe) -> None:
        decoded = self._peer.compress(probe.tod, None, self._variant).unpack()
        self.gain += probe.measure(decoded)


class LossyPeerContender(Contender):
    """A peer tuned, on the first live samples, to the noise that `reference` adds to them.

    Dead detectors and the places of NaN and infinities cost it nothing.
    """

    def __init__(self, peer: PeerCodec, reference: TodpackContender) -> None:
        super().__init__(peer.name, is_exact=False, matched_to=reference.name)
        self._peer, self._reference = peer, reference
        self._match: NoiseMatch | None = None
        self._noise = 0.0
        # Of the last piece's live detectors, the first of which are the probe's.
        self._floor = np.empty(0)

    def run(self, piece: Block, noise: PieceNoise) -> Array:
        tod, live = piece.data, noise.white > 0
        decoded = tod.astype(np.float32 if tod.dtype == np.float32 else np.float64)
        if self._match is None and live.any():
            self._tune(tod, noise)
        if self._match is None:
            live[:] = False
        self._floor = noise.floor[noise.white > 0]
        rows = np.flatnonzero(live)
        for slab in np.array_split(rows, 1 + rows.size * tod.shape[1] // (2 * PIECE_VALUES)):
            if slab.size:
                decoded[slab] = self._lossy(tod[slab], noise.floor[slab], self.usage)
        # Without a white level there is no step, so what is not constant has to go exactly.
        others = tod[~live]
        others = others[np.fmax.reduce(others, axis=1) > np.fmin.reduce(others, axis=1)]
        if others.size:
            _timed(self.usage, LOSSLESS["zstandard"], others, None, "shuffled")
        return decoded

    def probe(self, probe: GainProbe) -> None:
        if self._match:
            self.gain += probe.measure(
                self._lossy(probe.tod, self._floor[: len(probe.tod)], Usage())
            )

    def _tune(self, tod: Array, noise: PieceNoise) -> None:
        def start(values: int) -> tuple[Array, Floats]:
            rows, columns = excerpt(noise.white > 0, values)
            part = tod[rows, columns]
            return part, noise.floors[rows, : -(-part.shape[1] // BLOCK)]

        wide, floors = start(PIECE_VALUES)
        decoded = self._reference.compress_alone(wide)
        self._noise = median_and_p95(increase_over(floors, wide, decoded))[0]
        if self._noise == 0:
            raise codec.InputError(f"{self.matched_to} adds no noise here, so none can be matched")
        if np.isfinite(self._noise):
            sample, floors = start(_TUNING_VALUES)
            sample = interpolate_holes(sample)
            self._match = at_equal_noise(self._peer, sample, self._noise, floors=floors)

    def _lossy(self, tod: Array, floor: Floats, usage: Usage) -> Array:
        assert self._match
        finite = interpolate_holes(tod)
        grid = StepGrid.for_noise(finite, floor, self._noise)
        grid = replace(grid, step=grid.step * self._match.stretch)
        decoded = _timed(usage, self._peer, finite, grid, self._match.variant)
        return decoded if finite is tod else np.where(np.isfinite(tod), decoded, tod)


def peer_contenders(own: list[TodpackContender]) -> list[Contender]:
    """The installed peers: lossless, then at the noise of one fixed-rate setting and one budget."""
    fixed = [contender for contender in own if contender.settings.bits]
    fixed.sort(
        key=lambda contender: (contender.settings.plain, abs((contender.settings.bits or 0) - 3))
    )
    budgets = [contender for contender in own if contender.settings.max_noise]
    budgets.sort(key=lambda contender: abs(np.log((contender.settings.max_noise or 0) / 0.01)))
    exact: list[Contender] = [
        LosslessPeerContender(peer) for peer in LOSSLESS.values() if peer.installed
    ]
    return exact + [
        LossyPeerContender(peer, reference)
        for reference in fixed[:1] + budgets[:1]
        for peer in LOSSY.values()
        if peer.installed
    ]


def excerpt(live: Array, values: int) -> tuple[Array, slice]:
    """The first live rows and first columns, of about this many values together."""
    rows = np.flatnonzero(live)[: values // _EXCERPT_SAMPLES]
    return rows, slice(values // max(len(rows), 1))


def _timed(usage: Usage, peer: PeerCodec, tod: Array, grid: StepGrid | None, variant: str) -> Array:
    start = perf_counter()
    packed = peer.compress(tod, grid, variant)
    middle = perf_counter()
    decoded = packed.unpack()
    usage.decode_seconds += perf_counter() - middle
    usage.encode_seconds += middle - start
    usage.size += packed.size
    return decoded
