"""Cuts blocks of any length into spans of one length."""

import numpy as np

from ._container.partition import next_span, release_threshold
from ._dtypes import Array, native


class SpanCutter:
    """Cuts several arrays that share a time axis, at places that only the total length decides."""

    def __init__(self, span: int) -> None:
        self._span = span
        self._capacity = release_threshold(span)
        self._held: list[Array] = []
        self.pending = 0

    def cut(self, arrays: list[Array], flush: bool) -> list[list[Array]]:
        """The spans now complete. They are views, valid until the next call."""
        spans: list[list[Array]] = []
        if self.pending:
            arrays, spans = self._top_up(arrays)
            if self.pending:
                return spans + self.drain() if flush else spans
        while samples := next_span(arrays[0].shape[1], self._span, flush):
            spans.append(_columns(arrays, 0, samples))
            arrays = _columns(arrays, samples)
        self._hold(arrays)
        return spans

    def drain(self) -> list[list[Array]]:
        """All that is held, as one span."""
        spans = [_columns(self._held, 0, self.pending)] if self.pending else []
        self._held, self.pending = [], 0
        return spans

    def _top_up(self, arrays: list[Array]) -> tuple[list[Array], list[list[Array]]]:
        """Complete spans from what is held. Returns what is left of `arrays`, and those spans."""
        spans: list[list[Array]] = []
        while self.pending and next_span(
            self.pending + arrays[0].shape[1], self._span, flush=False
        ):
            missing = max(0, self._span - self.pending)
            self._hold(_columns(arrays, 0, missing))
            arrays = _columns(arrays, missing)
            [held] = self.drain()
            spans.append(_columns(held, 0, self._span))
            self._hold(_columns(held, self._span))
        if self.pending:
            self._hold(arrays)
        return arrays, spans

    def _hold(self, arrays: list[Array]) -> None:
        count = arrays[0].shape[1]
        if not count:
            return
        if not self._held:
            self._held = [np.empty((len(a), self._capacity), native(a.dtype)) for a in arrays]
        for held, array in zip(self._held, arrays, strict=True):
            held[:, self.pending : self.pending + count] = array
        self.pending += count


def _columns(arrays: list[Array], start: int, stop: int | None = None) -> list[Array]:
    return [array[:, start:stop] for array in arrays]
