import pytest

from todpack.validation._sky.config import SkyConfig
from todpack.validation._sky.context import Results, RunContext
from todpack.validation._sky.workers import Workers


@pytest.fixture(scope="package")
def _shared_context():
    context = RunContext(SkyConfig("paper", nside=1024, area=60, hits=320), Workers(1))
    # The context keeps these, so they must be measured before any test breaks the codec.
    assert context.levels
    return context


@pytest.fixture
def context(_shared_context):
    """A small sky with nothing found in it yet."""
    _shared_context.results = Results()
    return _shared_context
