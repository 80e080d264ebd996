import pytest

from reserve_opt.studies import outputs

# These tests simulate on the coarsest grid, and look for the warnings that concern maps.
IGNORED = [
    "ignore::reserve_opt.AccuracyWarning",
    "ignore::PendingDeprecationWarning",
    "ignore::rasterio.errors.NotGeoreferencedWarning",
]


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.filterwarnings(*IGNORED))


@pytest.fixture(autouse=True)
def _in_a_folder_and_without_plots(request, folder, monkeypatch):
    if not request.node.get_closest_marker("afresh"):
        monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
