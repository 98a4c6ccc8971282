import pytest

from xsmooth.core.space.dct import posterior


@pytest.fixture
def few_draws(monkeypatch):
    """For tests that need `full`, but do not look at the standard errors."""
    monkeypatch.setattr(posterior, "_DRAWS", 2)
    monkeypatch.setattr(posterior, "_FEWER_DRAWS", 2)
