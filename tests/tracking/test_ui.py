"""One real `reserve-opt ui`, on a project that was moved: as a tracking server and in a browser."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from mlflow import MlflowClient

from reserve_opt.cli.ui import serve
from tests.support import needs
from tests.tracking.stores import all_runs, artifact_names, history, log_comparison, tracking_of

MARKUP = "<script>alert(1)</script> <iframe></iframe> [a](b) ![c](d) $a_b$ *e* http://127.0.0.1/f"
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    # Given any address at all, Chromium probes its route to a public one. Playwright fetches.
    "--host-resolver-rules=MAP * ^NOTFOUND",
]
NO_DBUS = {"DBUS_SYSTEM_BUS_ADDRESS": "disabled:", "DBUS_SESSION_BUS_ADDRESS": "disabled:"}


@pytest.fixture(scope="module")
def links(tmp_path_factory, empty_database, reserve, comparison):
    """The addresses that the command prints: the server's, and the experiment's."""
    first = tmp_path_factory.mktemp("ui") / "first"
    (first / "mlruns").mkdir(parents=True)
    shutil.copy(empty_database, first / "mlruns")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MLFLOW_TRACKING_URI", raising=False)
        with contextlib.chdir(first):
            tracking_of(reserve).log_run(replace(reserve, notes=(MARKUP,)))
            log_comparison(comparison)
        moved = first.rename(first.with_name("Île 100% %41 ?a=b #1"))
        command = [sys.executable, "-m", "reserve_opt", "ui", "--port", str(port)]
        server = subprocess.Popen(command, cwd=moved, stdout=subprocess.PIPE, text=True)
    with server:
        try:
            yield [re.findall(r"http://\S+", server.stdout.readline())[0] for _ in range(2)]
        finally:
            server.terminate()
    assert server.returncode == 0
    with pytest.raises(ConnectionRefusedError):  # The workers have gone too.
        socket.create_connection(("127.0.0.1", port))


@pytest.fixture
def page(links):
    needs(chromium := shutil.which("chromium"), "chromium on the PATH, to drive MLflow's UI")
    from playwright.sync_api import expect, sync_playwright

    def fetch_ours(route):
        if route.request.url.startswith(f"{links[0]}/") and "/assistant/" not in route.request.url:
            route.fulfill(response=route.fetch(max_retries=2))  # The server drops idle connections.
        else:
            route.abort()

    expect.set_options(timeout=45_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=CHROMIUM_FLAGS, env={**os.environ, **NO_DBUS}
        )
        page = browser.new_page(viewport={"width": 1800, "height": 1000}, reduced_motion="reduce")
        page.set_default_timeout(45_000)
        page.route("**/*", fetch_ours)
        yield page
        page.unroute_all(behavior="ignoreErrors")
        browser.close()


@pytest.mark.slow
def test_a_remote_server_takes_a_run_and_its_sequel(links, folder, clusters, monkeypatch, capfd):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", links[0])
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    result = replace(clusters, directory=Path(shutil.copytree(clusters.directory, "out")))
    Path("out/early.csv").write_text("x")
    tracking_of(result).begin()
    run_id = tracking_of(result).log_run(replace(result, status="stopped-early"))
    Path("out/early.csv").unlink()
    assert tracking_of(result).log_run(result) == run_id
    assert capfd.readouterr() == ("", "")
    assert not Path("mlruns").exists()

    client = MlflowClient(links[0])
    (run,) = all_runs(client, "params.`problem.kind` = 'cluster-sizes'")
    assert run.info.status == "FINISHED"
    assert run.info.artifact_uri.startswith("mlflow-artifacts:")
    assert history(client, run_id, "best_cost") == [(0, result.front[0].objectives["cost"])]
    assert artifact_names(client, run_id) & {"front.csv", "early.csv"} == {"front.csv"}


@pytest.mark.slow
def test_the_front_is_seen_in_a_browser(page, links, reserve, comparison):
    from playwright.sync_api import expect

    def sees(value):
        expect(page.get_by_role("cell", name=f"{value:.6g}").first).to_be_visible()

    def sees_picture():
        page.wait_for_function("document.querySelector('img[src*=preview]')?.naturalWidth > 300")

    page.goto(links[1])
    expect(page.get_by_role("columnheader", name="best_spillover").first).to_be_visible()
    run = page.get_by_role("link", name="exhaustive, seed 1, on Island").get_attribute("href")
    children = page.get_by_role("link", name=re.compile(r"^seed [12], (nsga2|annealing)$"))
    expect(children).to_have_count(0)
    page.get_by_role("gridcell", name="in the comparison on Island").get_by_role("button").click()
    expect(children).to_have_count(4)
    page.get_by_role("link", name="seed 1, nsga2").click()
    sees(comparison.fronts[0]["spillover"])
    sees_picture()

    page.goto(f"{links[0]}/{run}")
    expect(page.get_by_text(MARKUP, exact=True)).to_be_attached()
    sees(reserve.front[0].objectives["spillover"])
    sees_picture()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("front_table.json").click()
    expect(page.get_by_role("columnheader", name="spillover_error").first).to_be_attached()
    sees(reserve.front[-1].objectives["spillover"])


def test_a_remote_server_is_named_without_its_password(monkeypatch, capsys):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "https://ann:hunter2@127.0.0.1/mlflow")
    assert serve(5000) == 0
    assert capsys.readouterr().out.endswith("https://ann:***@127.0.0.1/mlflow\n")
