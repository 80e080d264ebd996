import pytest

from reserve_opt.studies.compare import conclusion


@pytest.fixture
def no_report(folder, monkeypatch):
    """For a test of the tables, which take far less time than the pictures."""
    monkeypatch.setattr(conclusion, "write_report", lambda *_: None)
