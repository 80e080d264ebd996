"""The commands that solve studies."""

import re
import shlex
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import reserve_opt
from reserve_opt.cli.options import (
    FAILED,
    AsJson,
    Assignments,
    Out,
    Scheduler,
    StudyFile,
    TimeLimit,
    Tracking,
    WorkerCount,
    overrides_of,
)
from reserve_opt.errors import InputError

Results = Annotated[Path, typer.Argument(help="The folder of a run, comparison or sweep.")]

app = typer.Typer()


@app.command()
def run(
    study: StudyFile,
    assignments: Assignments = None,
    out: Out = None,
    as_json: AsJson = False,
    tracking: Tracking = True,
    time_limit: TimeLimit = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Solve a study, and save its front as files and in MLflow."""
    work = partial(reserve_opt.run_study, study, overrides=overrides_of(assignments), out=out)
    _carry_out(work, as_json, tracking, time_limit, workers, scheduler)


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
    time_limit: TimeLimit = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Compare algorithms on a study, with equal budgets, curves and paired tests."""
    names = [name.strip() for name in re.split(r",(?![^\[]*\])", algorithms)]  # Not in a list.
    work = partial(reserve_opt.compare, study, names, overrides=overrides_of(assignments), out=out)
    work = partial(work, seeds=seeds, max_evaluations=max_evaluations)
    _carry_out(work, as_json, tracking, time_limit, workers, scheduler)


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
    time_limit: TimeLimit = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Solve a study for each combination of the values of some keys."""
    from reserve_opt.studies.sweep_grid import parse_axis

    if len(grid := dict(map(parse_axis, over))) < len(over):
        raise InputError("A key is swept twice: give all of its values in one --over.")
    work = partial(reserve_opt.sweep, study, grid, overrides=overrides_of(assignments), out=out)
    _carry_out(work, as_json, tracking, time_limit, workers, scheduler)


@app.command()
def resume(
    directory: Results,
    from_copies: Annotated[
        bool,
        typer.Option("--from-copies", help="Go on even if the original input files have changed."),
    ] = False,
    as_json: AsJson = False,
    tracking: Annotated[
        bool | None, typer.Option(help="Log to MLflow. By default, as the study began.")
    ] = None,
    time_limit: TimeLimit = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
) -> None:
    """Go on with a run, comparison or sweep that was stopped or killed."""
    work = partial(reserve_opt.resume, directory, from_copies=from_copies)
    _carry_out(work, as_json, tracking, time_limit, workers, scheduler)


@app.command()
def log(directory: Results) -> None:
    """Log results to MLflow that were not logged when they were made."""
    from reserve_opt.cli.display import print_location, working

    with working():
        run_id = reserve_opt.log_results(directory)
    if run_id is None:
        raise typer.Exit(FAILED)
    print_location(directory, run_id)


def _carry_out(
    work: Callable[..., Any],
    as_json: bool,
    tracking: bool | None,
    time_limit: float | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    from reserve_opt.cli.display import working
    from reserve_opt.cli.outcomes import print_outcome
    from reserve_opt.studies.stopping import SignalStop

    options = {"time_limit": time_limit, "workers": workers, "scheduler": scheduler}
    options |= {} if tracking is None else {"tracking": tracking}
    with (stop := SignalStop()).listening(), working() as progress:
        outcome = work(**options, stop=stop, progress=progress)
    has_design = print_outcome(outcome, as_json)
    if outcome.interrupted:
        print(
            f"Go on with: reserve-opt resume {shlex.quote(str(outcome.directory))}", file=sys.stderr
        )
    if stop.received:
        raise typer.Exit(128 + stop.received)  # As shells report it, so that a script ends too.
    if not has_design:
        raise typer.Exit(FAILED)
