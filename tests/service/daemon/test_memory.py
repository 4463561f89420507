import math

import pytest

from support.daemons import counts
from support.pipeline import stream_of
from todpack.service._common.state_files import load_state, save_state
from todpack.service._daemon.status import QuotaStatus
from todpack.service._daemon.stream_watch import StreamWatch
from todpack.service._ground.uplink_watch import UplinkWatch

pytestmark = pytest.mark.parametrize("value", [math.inf, -math.inf, math.nan, "inf"])


@pytest.mark.parametrize("field", ["arrived", "last_sample"])
def test_a_streams_time_that_is_not_finite_is_not_remembered(tmp_path, field, value):
    def remembered():
        StreamWatch(tmp_path, stopped_after=10).update(statuses := {}, is_last=False)
        return list(statuses)

    watch = StreamWatch(tmp_path, stopped_after=10)
    watch.hear(stream_of(counts(1, 1)), 10)
    watch.memory.save()
    assert remembered() == ["w1"]
    state = load_state(tmp_path / ".streams")
    state["streams"]["w1"][field] = value
    save_state(tmp_path / ".streams", state)
    assert remembered() == []


@pytest.mark.parametrize("field", ["heard", "noise"])
def test_an_uplinks_figure_that_is_not_finite_is_not_remembered(tmp_path, field, value):
    def remembered():
        return list(UplinkWatch(tmp_path, silent_after=10).update(is_last=False)[0])

    watch = UplinkWatch(tmp_path, silent_after=10)
    watch.hear("pole", "a", 0, [], QuotaStatus(bytes=9, window=1, volume=1, noise=0.1, ceiling=0.2))
    watch.memory.save()
    assert remembered() == ["pole"]
    state = load_state(tmp_path / ".uplinks")
    uplink = state["uplinks"]["pole"]
    (uplink if field in uplink else uplink["quota"])[field] = value
    save_state(tmp_path / ".uplinks", state)
    assert remembered() == []
