import pytest

from reserve_opt.studies import outputs


@pytest.fixture
def without_plots(monkeypatch):
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
