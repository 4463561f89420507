"""G3 observations from a pipeline, through real daemons, and back to the file the Pole had."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from support.daemons import Site
from support.files import SAMPLES, added_noise, load, noise, ok
from support.g3 import MARK, blobs, core, frame_of, observation, timestreams, write
from todpack import formats
from todpack.service import Producer, ServiceError

RATE, BOTH = 152.6, "Raw_I,Raw_Q"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """Only the stream "lossy" is."""
    with Site(tmp_path_factory.mktemp("site")) as site:
        ground = site.ground()
        site.up = site.uplink("--stream", "x*=lossless", flush_after=0.3).ready()
        ground.ready()
        yield site


def north(site, stream, output):
    site.up.drained()
    return ok("decompress", site.archive, output, "--stream", stream, "--original").err


def contents(path):
    """A frame's keys have no order of their own."""
    return list(zip([frame.type for frame in core.G3File(str(path))], blobs(path), strict=True))


def through_pipeline(site, stream, source, key, output):
    pipe = core.G3Pipeline()
    pipe.Add(core.G3Reader, filename=str(source))
    with Producer(site.ingest, stream, RATE) as producer:
        pipe.Add(formats.g3_sender(producer, key))
        pipe.Add(core.G3Writer, filename=str(output))
        pipe.Run()
    return output


def test_the_north_gets_the_frames_that_the_pole_had(running, tmp_path):
    source = write(tmp_path / "a.g3", observation("f8", 5))
    pole = through_pipeline(running, "x1", source, BOTH, tmp_path / "pole.g3")
    passed = [one for one in contents(pole) if one[0] != core.G3FrameType.PipelineInfo]
    assert passed == contents(source)
    assert north(running, "x1", tmp_path / "north.g3") == ""
    assert contents(tmp_path / "north.g3") == contents(pole)
    ok("decompress", running.archive, tmp_path / "a.npz", "--stream", "x1")
    with np.load(tmp_path / "a.npz") as arrays:
        assert (arrays["names"][4], arrays["units"]) == ("Raw_Q/d1", "Counts")
        assert_array_equal(arrays["BoresightAz"], load(source, signal=BOTH).channels["BoresightAz"])


def test_with_loss_only_the_detectors_differ(running, tmp_path):
    source = write(tmp_path / "a.g3", observation("i4", 5))
    pole = through_pipeline(running, "lossy", source, "Raw_I", tmp_path / "pole.g3")
    north(running, "lossy", back := tmp_path / "north.g3")
    pairs = list(zip(blobs(pole), blobs(back), strict=True))
    assert {key for a, b in pairs for key in a | b if a.get(key) != b.get(key)} == {MARK, "Raw_I"}
    added = added_noise(load(back, signal="Raw_I").data, load(pole, signal="Raw_I").data)
    assert np.all((added > 0.005) & (added < 0.035))


def test_super_timestreams_with_gaps_keep_their_times(running, tmp_path):
    through_pipeline(running, "x2", SAMPLES / "so3g.g3", "data", tmp_path / "pole.g3")
    north(running, "x2", tmp_path / "north.g3")
    found, expected = load(tmp_path / "north.g3"), np.load(SAMPLES / "so3g.npz")
    assert_array_equal(found.data, expected["data"])
    assert_array_equal(found.channels["g3_ticks"], expected["ticks"])


def test_replay_sends_a_whole_file_even_if_its_times_jump_back(running, tmp_path):
    frames = [*observation(), frame_of(Raw_I=timestreams("ab", noise(2, 500), -9000))]
    source = write(tmp_path / "x3.g3", frames)
    ok("replay", source, "--signal", BOTH, "--to", running.ingest, "--speed", "full")
    north(running, "x3", tmp_path / "north.g3")
    assert (tmp_path / "north.g3").read_bytes() == source.read_bytes()


def test_an_observation_without_an_end_gives_the_frames_that_are_there(running, tmp_path):
    with Producer(running.ingest, "x4", RATE) as producer:
        send = formats.g3_sender(producer, BOTH)
        for frame in (frames := observation()):
            send(frame)
    assert "its first 6 frames" in north(running, "x4", tmp_path / "north.g3")
    assert contents(tmp_path / "north.g3") == contents(write(tmp_path / "pole.g3", frames))


class Faulty:
    """A producer that refuses or drops the calls with these numbers."""

    def __init__(self, producer, sends, attaches, drops):
        self._producer, self._drops = producer, drops
        self._faults, self._calls = {"send": sends, "attach": attaches}, {"send": 0, "attach": 0}
        self.position = self.dropped = self.dropped_attachments = 0

    def _fails(self, call):
        self._calls[call] += 1
        fails = self._calls[call] in self._faults[call]
        if fails and not self._drops:
            raise ServiceError("the buffer is full")
        return fails

    def send(self, data, channels, **options):
        if self._fails("send"):
            self.dropped += data.shape[1]
        else:
            self._producer.send(data, channels, **options)
        self.position = options.get("position", 0) + data.shape[1]

    def attach(self, name, data):
        if self._fails("attach"):
            self.dropped_attachments += 1
        else:
            self._producer.attach(name, data)


@pytest.mark.parametrize("fate", ["retried", "skipped", "dropped"])
def test_a_frame_is_sent_once_or_left_out(running, tmp_path, fate):
    # The second scan has a gap, so half of it is taken before the fault.
    frames = list(core.G3File(str(SAMPLES / "so3g.g3")))
    frames = [frame_of("Wiring", Map="a"), *(one for one in frames if "data" in one)]
    with Producer(running.ingest, f"x{fate}", 200) as producer:
        faulty = Faulty(producer, {3}, {2, 6}, drops=fate == "dropped")
        send = formats.g3_sender(faulty, "data")
        for frame in (*frames, frame_of("Housekeeping"), frame_of("EndProcessing")):
            try:
                send(frame)
            except ServiceError:
                if fate == "retried":
                    send(frame)
    notices = north(running, f"x{fate}", tmp_path / "north.g3")
    assert ("refused or dropped 1 of its frames" in notices) == (fate != "retried")
    kept = [*frames[:2], *frames[2 + (fate != "retried") :], frame_of("Housekeeping")]
    assert len(blobs(tmp_path / "north.g3")) == len(kept)
    found, expected = load(tmp_path / "north.g3"), load(write(tmp_path / "pole.g3", kept))
    assert_array_equal(found.data, expected.data)
    assert_array_equal(found.channels["g3_ticks"], expected.channels["g3_ticks"])
