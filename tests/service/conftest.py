import os

import pytest

from support.daemons import Site


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.fixture
def quick_disk(monkeypatch):
    """For tests that cut no power, and would only wait for the disk."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
