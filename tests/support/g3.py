"""G3 frames, made by spt3g or by the copy of it in so3g."""

import numpy as np

from support.files import noise
from todpack.formats._common.g3_frames import raw_frames
from todpack.formats._common.g3_library import g3_core

core = g3_core()
TICK0, STEP = 178_000_000_012_345_678, 655_308
MARK = "TodpackCompression"


def frame_of(kind="Scan", **objects):
    frame = core.G3Frame(getattr(core.G3FrameType, kind))
    for key, value in objects.items():
        frame[key] = value
    return frame


def span(first, samples):
    return core.G3Time(TICK0 + first * STEP), core.G3Time(TICK0 + (first + samples - 1) * STEP)


def timestreams(names, data, first, flac=0):
    units, times = core.G3TimestreamUnits.Counts, span(first, data.shape[1])
    return core.G3TimestreamMap(list(names), data, *times, units, flac)


def observation(dtype="f4", flac=0, lengths=(5000, 300, 2000)):
    """Scans of I and Q with their pointing, among frames without samples."""
    names, first = ["d1", "d10", "d2", "é"], 0
    frames = [
        frame_of("Observation", SourceName="field", ObservationID=7),
        frame_of("Calibration", Gains=core.G3MapDouble(dict.fromkeys(names, 0.5))),
    ]
    for samples in lengths:
        frame = frame_of(Flags=core.G3VectorString(names[:1]), ScanNumber=len(frames))
        for seed, key in enumerate(("Raw_I", "Raw_Q"), first):
            data = noise(4, samples, dtype, seed)
            frame[key] = timestreams(
                names, np.rint(data).astype(dtype) if flac else data, first, flac
            )
        azimuth = core.G3Timestream(np.linspace(0, 1, samples), core.G3TimestreamUnits.Angle)
        azimuth.start, azimuth.stop = span(first, samples)
        frame["BoresightAz"] = azimuth
        frame["Rotation"] = core.G3TimestreamQuat(noise(samples, 4, "f8", first))
        frames.append(frame)
        first += samples
    return [*frames, frame_of("Housekeeping", Cold=0.3)]


def write(path, frames):
    writer = core.G3Writer(str(path))
    for frame in (*frames, frame_of("EndProcessing")):
        writer(frame)
    return path


def blobs(path):
    """For each frame, the bytes of each key."""
    return [{key: frame.blob(key) for key in frame.stored} for frame in raw_frames(path)]
