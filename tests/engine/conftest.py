import itertools

import pytest

from torch_rs.engine import limits


@pytest.fixture
def clock(monkeypatch):
    """A second passes whenever the time is read."""
    ticks = itertools.count()
    monkeypatch.setattr(limits, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
