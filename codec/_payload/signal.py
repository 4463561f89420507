"""A set of coded tracks, the detectors' or the shared modes', and its place in a frame's tables."""

from typing import NamedTuple, Self

import numpy as np

from .._coders.dpcm import MAX_CELL
from .._coders.ectcq import MAX_ESCAPE
from .._container.records import Bytes
from .._dtypes import Array
from .._model.golomb import TableReader, TableWriter, ValueRange
from .._model.lpc import MAX_MEAN, MAX_ORDER, MAX_REFLECTION, Predictor, TrackModel
from .._model.piecewise import PiecewiseScale


class CodedSignal(NamedTuple):
    model: TrackModel
    escapes: Array
    """At a fixed rate, a line of places and one of cells. On a lattice, a line of distances."""
    codes: Bytes

    def write(self, tables: TableWriter, fixed_rate: bool) -> None:
        model = self.model
        coded, predictor = model.coded, model.predictor
        model.sigma.write(tables, coded)
        tables.table(model.dithered, coded)
        model.step.write(tables, model.dithered if fixed_rate else coded)
        tables.table(predictor.mean, coded)
        tables.table(predictor.order, coded)
        tables.table(predictor.reflections, predictor.order * coded)
        if fixed_rate:
            tables.events(self.escapes)
        else:
            tables.number(self.escapes.size)
            tables.table(self.escapes)
        tables.section(self.codes)

    @classmethod
    def read(
        cls, tables: TableReader, coded: Array, length: int, seeds: Array, fixed_rate: bool
    ) -> Self:
        sigma = PiecewiseScale.read(tables, coded, length)
        dithered = tables.line(coded, ValueRange("dither flag", 0, 1)).astype(np.int32)
        step = PiecewiseScale.read(tables, dithered if fixed_rate else coded, length)
        mean = tables.line(coded, ValueRange.around_zero("mean", MAX_MEAN))
        order = tables.line(coded, ValueRange("predictor order", 0, MAX_ORDER))
        reflections = tables.table(
            MAX_ORDER, order, ValueRange.around_zero("predictor", MAX_REFLECTION)
        )
        predictor = Predictor(*(array.astype(np.int32) for array in (mean, order, reflections)))
        places = len(coded) * length
        if fixed_rate:
            escapes = tables.events(places, ValueRange.around_zero("escape", MAX_CELL))
        else:
            each = np.ones(tables.number("escape", places), np.int32)
            escapes = tables.table(1, each, ValueRange.around_zero("escape", MAX_ESCAPE))
        model = TrackModel(length, coded, predictor, sigma, step, dithered, seeds)
        return cls(model, escapes, tables.section())
