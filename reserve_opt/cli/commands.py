"""The Typer commands. Each imports what it needs when it runs, so that `--help` is quick."""

import itertools
import re
import shlex
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import reserve_opt
from reserve_opt.cli.options import (
    BAD_INPUT,
    FAILED,
    AsJson,
    Assignments,
    Out,
    PreparedStudy,
    Results,
    StudyFile,
    overrides_of,
    solving_command,
)
from reserve_opt.errors import ClusterError, InputError
from reserve_opt.problems.kinds import BUILT_IN, FIRST_KIND, KINDS

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    """Run the command line, and print warnings and expected errors without a traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            app(prog_name="reserve-opt")
    except (InputError, ClusterError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    except OSError as error:
        print(
            f"Error: {error}. Free some space or mend the permissions. A study that had begun "
            "goes on with: reserve-opt resume FOLDER",
            file=sys.stderr,
        )
        sys.exit(FAILED)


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
    """Design the rescue of a population with an Allee effect."""


@app.command()
def init(
    kind: Annotated[
        str, typer.Argument(help=f"{', '.join(BUILT_IN)}, or a kind that another package adds.")
    ] = FIRST_KIND,
    out: Annotated[
        Path | None, typer.Option(help="The file to write. By default, KIND.toml.")
    ] = None,
) -> None:
    """Write a commented study file to start from."""
    from reserve_opt.problems.inputs import study_template

    text = study_template(KINDS.find(kind), kind)
    path = out or Path(f"{kind}.toml")
    try:
        with path.open("xb") as file:
            file.write(text.encode())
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

    for heading, line in preview(load_study(study, overrides_of(assignments))):
        print(f"{heading}: {line}", flush=True)


@app.command()
@solving_command
def run(study: StudyFile, assignments: Assignments = None, out: Out = None) -> PreparedStudy:
    """Solve a study, and save its front as files and in MLflow."""
    return partial(reserve_opt.run_study, study, overrides=overrides_of(assignments), out=out)


@app.command()
@solving_command
def compare(
    study: Annotated[list[Path], typer.Argument(help="One study file, or several.")],
    algorithms: Annotated[
        str,
        typer.Option(
            help="Names or import paths between commas, each with any keys: "
            "nsga2,my_package.MyAlgorithm:pop_size=20."
        ),
    ],
    seeds: Annotated[int, typer.Option(help="The number of runs of each.")] = 10,
    max_evaluations: Annotated[
        int | None, typer.Option(help="For each run. By default the study's, or 1000.")
    ] = None,
    indicator: Annotated[
        str | None, typer.Option(help="What to judge by: hypervolume, igd_plus, igd or epsilon.")
    ] = None,
    parameterization: Annotated[
        str, typer.Option(help="What the algorithms search: their own, a few parameters, or all.")
    ] = "own",
    first_guess: Annotated[
        bool, typer.Option(help="With few or all, start every run from the same first guess.")
    ] = True,
    front: Annotated[
        str | None, typer.Option(help="A run's front: the best evaluated, or the one returned.")
    ] = None,
    assignments: Assignments = None,
    out: Out = None,
) -> PreparedStudy:
    """Compare algorithms on studies, with equal budgets, fronts, curves and paired tests."""
    names = [name.strip() for name in re.split(r",(?![^\[]*\])", algorithms)]  # Not in [lists].
    rules: dict[str, Any] = {
        "indicator": indicator,
        "parameterization": parameterization,
        "first_guess": first_guess,
        "front": front,
    }
    return partial(
        reserve_opt.compare,
        study,
        names,
        seeds=seeds,
        max_evaluations=max_evaluations,
        overrides=overrides_of(assignments),
        out=out,
        **rules,
    )


@app.command()
def fronts(
    directories: Annotated[
        list[Path], typer.Argument(help="Folders of runs, comparisons or sweeps.")
    ],
    problem: Annotated[
        str | None, typer.Option(help="Which problem to take from a comparison of several.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="A new PNG, PDF or SVG file. By default, fronts.png.")
    ] = None,
) -> None:
    """Draw the fronts of any results on one set of axes."""
    from reserve_opt.plots.style import save

    numbered = (Path(f"fronts-{number}.png") for number in itertools.count(2))
    path = out or next(p for p in itertools.chain([Path("fronts.png")], numbered) if not p.exists())
    is_picture = path.suffix.lower() in (".png", ".pdf", ".svg")
    if not is_picture or path.exists() or not path.parent.is_dir():
        raise InputError(
            f"--out {path} is not allowed: name a new file in a folder that exists, ending in "
            ".png, .pdf or .svg."
        )
    save(reserve_opt.plot_fronts(directories, problem=problem), path, "")
    print(f"Wrote {path}.")


@app.command()
@solving_command
def sweep(
    study: StudyFile,
    over: Annotated[
        list[str],
        typer.Option(metavar="KEY=VALUES", help="As in algorithm.seed=1,2,3, or first:last:count."),
    ],
    assignments: Assignments = None,
    out: Out = None,
) -> PreparedStudy:
    """Solve a study for each combination of the values of some keys."""
    from reserve_opt.studies.sweep import parse_axis

    grid = dict(map(parse_axis, over))
    if len(grid) < len(over):
        raise InputError("A key is swept twice: give all of its values in one --over.")
    return partial(reserve_opt.sweep, study, grid, overrides=overrides_of(assignments), out=out)


@app.command()
@solving_command
def resume(
    directory: Results,
    from_copies: Annotated[
        bool,
        typer.Option("--from-copies", help="Go on even if the original input files have changed."),
    ] = False,
) -> PreparedStudy:
    """Go on with a run, comparison or sweep that was stopped or killed."""
    return partial(reserve_opt.resume, directory, from_copies=from_copies)


@app.command()
def log(directory: Results) -> None:
    """Log results to MLflow that were not logged when they were made."""
    from reserve_opt.cli.printing import print_location
    from reserve_opt.cli.progress import showing_progress

    with showing_progress():
        run_id = reserve_opt.log_results(directory)
    if run_id is None:
        raise typer.Exit(FAILED)
    print_location(directory, run_id)


@app.command()
def evaluate(
    study: StudyFile,
    plan: Annotated[Path, typer.Argument(help="The plan's file, as the study's kind reads it.")],
    assignments: Assignments = None,
    as_json: AsJson = False,
    out: Annotated[
        Path | None, typer.Option(help="A new or empty folder for the plan's figures and files.")
    ] = None,
    column: Annotated[
        str | None, typer.Option(help="The column that marks the land that is chosen.")
    ] = None,
    layer: Annotated[
        str | None, typer.Option(help="The plan's layer or named band, if its file has several.")
    ] = None,
    band: Annotated[
        int | None, typer.Option(help="The band of a plan that is a raster, counted from 1.")
    ] = None,
    crs: Annotated[
        str | None, typer.Option(help="The plan's projection, such as EPSG:32633.")
    ] = None,
) -> None:
    """Score a plan that was made elsewhere: does it keep the limits, and does it succeed?"""
    from reserve_opt.cli.printing import print_assessment
    from reserve_opt.cli.progress import showing_progress
    from reserve_opt.studies.evaluate import assess
    from reserve_opt.studies.study_file import load_study

    with showing_progress() as progress:
        loaded = load_study(study, overrides_of(assignments))
        found = assess(loaded, plan, out, progress, column=column, layer=layer, band=band, crs=crs)
    print_assessment(type(loaded.problem), found, as_json)
    if not found.front:
        raise typer.Exit(FAILED)


@app.command()
def ui(port: Annotated[int, typer.Option(min=1, max=65535, help="The local port.")] = 5000) -> None:
    """Browse the logged runs in MLflow."""
    from reserve_opt.cli.ui import serve

    raise typer.Exit(serve(port))
