import pytest

from todpack.validation._sky.config import Plan
from todpack.validation._sky.context import Findings, Lab
from todpack.validation._sky.workers import Workers


@pytest.fixture(scope="package")
def _shared_lab():
    lab = Lab(Plan("paper", nside=1024, area=60, hits=320), Workers(1))
    # The lab keeps these, so they must be measured before any test breaks the codec.
    assert lab.levels
    return lab


@pytest.fixture
def lab(_shared_lab):
    """A small sky with nothing found in it yet."""
    _shared_lab.findings = Findings()
    return _shared_lab
