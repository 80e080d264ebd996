"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import json
import os
import shlex
import subprocess
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

import reserve_opt
from reserve_opt.errors import InputError

FAILED, BAD_INPUT = 1, 2

StudyFile = Annotated[Path, typer.Argument(help="A study file; `init` writes one.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in model.sex_ratio=0.3."),
]
Out = Annotated[Path | None, typer.Option(help="A new or empty folder. By default, in results/.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Tracking = Annotated[bool, typer.Option(help="Log to MLflow.")]

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    try:
        app(prog_name="reserve-opt")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"reserve-opt {reserve_opt.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Design releases and reserves for populations with an Allee effect."""


@app.command()
def run(
    study: StudyFile,
    assignments: Assignments = None,
    out: Out = None,
    as_json: AsJson = False,
    tracking: Tracking = True,
) -> None:
    """Solve a study, and save its front as files and in MLflow."""
    from reserve_opt.cli.display import print_result, print_verdict, working

    with working() as progress:
        result = reserve_opt.run_study(
            study, overrides=_overrides(assignments), out=out, tracking=tracking, progress=progress
        )
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
    else:
        print_result(result)
    print_verdict(result)
    if not result.front:
        raise typer.Exit(FAILED)


@app.command()
def compare(
    study: StudyFile,
    algorithms: Annotated[
        str, typer.Option(help="Names between commas, each with any keys: nsga2,ga:pop_size=20.")
    ],
    seeds: Annotated[int, typer.Option(help="The number of runs of each.")] = 10,
    max_evaluations: Annotated[
        int | None, typer.Option(help="For each run. By default the study's, or 1000.")
    ] = None,
    assignments: Assignments = None,
    out: Out = None,
    as_json: AsJson = False,
    tracking: Tracking = True,
) -> None:
    """Compare algorithms on a study, with equal budgets, curves and paired tests."""
    from reserve_opt.cli.display import working
    from reserve_opt.cli.experiments import print_comparison

    with working() as progress:
        comparison = reserve_opt.compare(
            study,
            [name.strip() for name in algorithms.split(",")],
            seeds=seeds,
            max_evaluations=max_evaluations,
            overrides=_overrides(assignments),
            out=out,
            tracking=tracking,
            progress=progress,
        )
    print_comparison(comparison, as_json)
    if not any(row["feasible_share"] for row in comparison.summary):
        raise typer.Exit(FAILED)


@app.command()
def sweep(
    study: StudyFile,
    over: Annotated[
        list[str],
        typer.Option(metavar="KEY=VALUES", help="As in problem.size=2,3,4, or first:last:count."),
    ],
    assignments: Assignments = None,
    out: Out = None,
    as_json: AsJson = False,
    tracking: Tracking = True,
) -> None:
    """Solve a study for each combination of the values of some keys."""
    from reserve_opt.cli.display import working
    from reserve_opt.cli.experiments import print_sweep
    from reserve_opt.studies.sweep import parse_axis

    if len(grid := dict(map(parse_axis, over))) < len(over):
        raise InputError("A key is swept twice: give all of its values in one --over.")
    with working() as progress:
        swept = reserve_opt.sweep(
            study,
            grid,
            overrides=_overrides(assignments),
            out=out,
            tracking=tracking,
            progress=progress,
        )
    print_sweep(swept, as_json)
    if not any(result and result.front for result in swept.results):
        raise typer.Exit(FAILED)


def _overrides(assignments: list[str] | None) -> dict[str, object]:
    from reserve_opt.studies.study_file import parse_override

    return dict(map(parse_override, assignments or []))


@app.command()
def init(
    kind: Annotated[
        str, typer.Argument(help="cluster-sizes, release-shape or reserve.")
    ] = "cluster-sizes",
    out: Annotated[
        Path | None, typer.Option(help="The file to write. By default, KIND.toml.")
    ] = None,
) -> None:
    """Write a commented study file to start from."""
    from reserve_opt.validation import choose

    folder = resources.files("reserve_opt.studies") / "templates"
    kinds = sorted(template.name.removesuffix(".toml") for template in folder.iterdir())
    text = (folder / f"{choose('kind', kind, kinds)}.toml").read_bytes()
    path = out or Path(f"{kind}.toml")
    try:
        with path.open("xb") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"{path} was not written: {error.strerror}. Name another with --out."
        ) from None
    print(f"Wrote {path}. Edit it, then solve it with: reserve-opt run {shlex.quote(str(path))}")


@app.command()
def check(
    study: Annotated[Path | None, typer.Argument(help="A study file.")] = None,
    assignments: Assignments = None,
) -> None:
    """Report on a study without solving it or, with none, on this machine and its back ends."""
    if study is None:
        from reserve_opt.cli.machine import print_machine

        raise typer.Exit(0 if print_machine() else FAILED)
    from reserve_opt.studies.preview import preview
    from reserve_opt.studies.study_file import load_study

    for heading, line in preview(load_study(study, _overrides(assignments))):
        print(f"{heading}: {line}", flush=True)


@app.command()
def evaluate(
    study: StudyFile,
    plan: Annotated[Path, typer.Argument(help="A grid file with 1 where the plan protects.")],
    assignments: Assignments = None,
    as_json: AsJson = False,
) -> None:
    """Score a reserve that was planned elsewhere."""
    from reserve_opt.cli.display import print_assessment, working

    with working() as progress:
        found = reserve_opt.evaluate_plan(
            study, plan, overrides=_overrides(assignments), progress=progress
        )
    print_assessment(found, as_json)
    if not found.front:
        raise typer.Exit(FAILED)


@app.command()
def ui(port: Annotated[int, typer.Option(min=1, max=65535, help="The local port.")] = 5000) -> None:
    """Browse the logged runs in MLflow."""
    from reserve_opt.reporting import store

    if (uri := store.chosen_uri() or "").startswith(("http://", "https://")):
        print(f"MLFLOW_TRACKING_URI names a server that has its own UI: open {uri}")
        return
    command, environment = store.server_command(port)
    print(f"Starting MLflow at http://{store.HOST}:{port}. Press Ctrl-C to stop it.", flush=True)
    if os.name == "posix":  # Become the server, so that a signal to this process reaches it.
        os.execve(command[0], command, environment)
    raise typer.Exit(subprocess.call(command, env=environment))
