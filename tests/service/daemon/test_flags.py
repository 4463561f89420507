"""A daemon's flags reach its settings by name alone."""

import inspect

import pytest

from todpack.cli.ground import ground
from todpack.cli.uplink import uplink
from todpack.service._daemon.config import GroundConfig, UplinkConfig


@pytest.mark.parametrize(("command", "config"), [(uplink, UplinkConfig), (ground, GroundConfig)])
def test_each_flag_has_the_name_of_a_setting(command, config):
    flags = inspect.signature(command).parameters.keys() - {"context", "config", "stream"}
    assert flags <= config.model_fields.keys()
