"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import shlex
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

import reserve_opt
from reserve_opt.cli import studies
from reserve_opt.cli.options import BAD_INPUT, FAILED, AsJson, Assignments, StudyFile, overrides_of
from reserve_opt.errors import ClusterError, InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def main() -> None:
    try:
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
    """Design releases and reserves for populations with an Allee effect."""


app.add_typer(studies.app)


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

    for heading, line in preview(load_study(study, overrides_of(assignments))):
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
            study, plan, overrides=overrides_of(assignments), progress=progress
        )
    print_assessment(found, as_json)
    if not found.front:
        raise typer.Exit(FAILED)


@app.command()
def ui(port: Annotated[int, typer.Option(min=1, max=65535, help="The local port.")] = 5000) -> None:
    """Browse the logged runs in MLflow."""
    from reserve_opt.cli.ui import serve

    raise typer.Exit(serve(port))
