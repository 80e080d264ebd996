import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from reserve_opt.tracking import store
from tests.tracking.stores import artifact_names, local_client, tracking_of

AWKWARD = "Île 100% %41 ?a=b #1"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_moved_store_shows_its_artifacts_and_its_old_place_is_free(
    project, clusters, empty_database
):
    run_id = tracking_of(clusters).log_run(clusters)
    Path(AWKWARD).mkdir()
    moved = Path("mlruns").rename(Path(AWKWARD, "renamed"))
    client = store.open_client(moved)
    fetched = Path(client.download_artifacts(run_id, "front.csv", str(project.parent)))
    assert fetched.read_bytes() == (clusters.directory / "front.csv").read_bytes()
    assert [path.name for path in project.iterdir()] == [AWKWARD]

    Path("mlruns").mkdir()
    shutil.copy(empty_database, "mlruns")
    assert tracking_of(clusters).log_run(clusters) not in (run_id, None)


@pytest.mark.slow
def test_a_copy_leaves_the_original_alone(project, clusters, reserve, monkeypatch):
    run_id = tracking_of(clusters).log_run(clusters)
    tracking_of(reserve, key="b" * 32).begin()  # Its experiment has no folder yet.
    assert "front_table.json" in artifact_names(local_client(), run_id)
    original = contents(project)
    monkeypatch.chdir(shutil.copytree(project, project.with_name(AWKWARD)))

    assert tracking_of(clusters).log_run(replace(clusters, front=())) == run_id
    new = tracking_of(reserve, key="d" * 32).log_run(reserve)
    assert contents(project) == original
    assert "front_table.json" not in artifact_names(local_client(), run_id)
    assert Path("mlruns/reserve", new, "artifacts/front.png").exists()


@pytest.mark.parametrize(("place", "follows"), [("mlruns/theirs", True), ("data/theirs", False)])
def test_an_unmarked_experiment_follows_only_if_its_files_came_along(project, place, follows):
    client = local_client()
    run = client.create_run(client.create_experiment("theirs", (project / place).as_uri()))
    client.log_text(run.info.run_id, "text", "note.txt")
    copy = Path(shutil.copytree("mlruns", "copy")).resolve()
    (copy / "theirs").mkdir(exist_ok=True)  # A folder of the same name proves nothing.
    uri = store.open_client(copy).get_run(run.info.run_id).info.artifact_uri
    assert uri.startswith((copy if follows else project / "data").as_uri())
