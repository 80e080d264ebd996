import shutil

import pytest

import reserve_opt as ro
from reserve_opt.tracking import faults, store
from tests.support import CLUSTER_STUDY, RESERVE_STUDY


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    path = tmp_path_factory.mktemp("empty") / "mlflow.db"
    with faults.mlflow_settings(faults.LONG_TIMEOUTS):
        store.ensure(path, 0)
    return path


@pytest.fixture
def project(folder, empty_database):
    """The working directory, with an empty store: a copy is far quicker than a new one."""
    (folder / "mlruns").mkdir()
    shutil.copy(empty_database, folder / "mlruns")
    return folder


def _study(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("solved") / "Island.toml"
    path.write_text(text)
    return path


@pytest.fixture(scope="session")
def reserve(tmp_path_factory):
    path = _study(tmp_path_factory, RESERVE_STUDY)
    return ro.run_study(path, out=path.parent / "out", tracking=False)


@pytest.fixture(scope="session")
def clusters(tmp_path_factory):
    path = _study(tmp_path_factory, CLUSTER_STUDY)
    return ro.run_study(path, out=path.parent / "out", tracking=False)


@pytest.fixture(scope="session")
def comparison(tmp_path_factory):
    path = _study(tmp_path_factory, RESERVE_STUDY)
    options = {"seeds": 2, "max_evaluations": 60, "tracking": False}
    return ro.compare(path, ["nsga2", "annealing"], out=path.parent / "out", **options)
