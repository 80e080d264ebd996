"""The arguments and exit codes that commands share.

`run`, `compare`, `sweep` and `resume` also share the options that say how to execute a study, and
the handling of signals and of the outcome. `solving_command` adds all that to each of them.
"""

import inspect
import re
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

FAILED = 1
BAD_INPUT = 2

StudyFile = Annotated[Path, typer.Argument(help="A study file; `init` writes one.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in algorithm.seed=2."),
]
Out = Annotated[Path | None, typer.Option(help="A new or empty folder. By default, in results/.")]
Results = Annotated[Path, typer.Argument(help="The folder of a run, comparison or sweep.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

# Takes the keywords of `Options`, solves a study and returns its outcome.
PreparedStudy: TypeAlias = Callable[..., Any]

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


def overrides_of(assignments: list[str] | None) -> dict[str, object]:
    from reserve_opt.studies.study_file import parse_override

    return dict(map(parse_override, assignments or []))


def solving_command(prepare: Callable[..., PreparedStudy]) -> Callable[..., None]:
    """Make a command of a function that prepares a study. It also gets `_execute`'s options."""
    own = inspect.signature(prepare).parameters
    _, *shared = inspect.signature(_execute).parameters.values()

    def command(**arguments: Any) -> None:
        study = prepare(**{name: arguments.pop(name) for name in own})
        _execute(study, **arguments)

    # This is all that Typer reads of a function.
    parameters = [*own.values(), *shared]
    command.__name__ = prepare.__name__
    command.__doc__ = prepare.__doc__
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command


def _duration(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text.strip())):
        raise typer.BadParameter(f"{text} is no duration: write it like 90s, 45m, 7.5h or 2d.")
    return float(match[1]) * _SECONDS[match[2]]


def _execute(
    study: PreparedStudy,
    as_json: AsJson = False,
    tracking: Annotated[
        bool | None,
        typer.Option(help="Log to MLflow. That is the default, or for resume, as the study began."),
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            parser=_duration, metavar="TIME", help="Stop early after 90s, 45m or 8h, say."
        ),
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Start this many Dask workers here.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
    ] = None,
) -> None:
    from reserve_opt.cli.printing import print_outcome
    from reserve_opt.cli.progress import showing_progress
    from reserve_opt.studies.search.control import SignalStop

    options = {"time_limit": time_limit, "workers": workers, "scheduler": scheduler}
    if tracking is not None:
        options["tracking"] = tracking
    stop = SignalStop()
    with stop.listening(), showing_progress() as progress:
        outcome = study(**options, stop=stop, progress=progress)
    has_design = print_outcome(outcome, as_json)
    if outcome.interrupted:
        folder = shlex.quote(str(outcome.directory))
        if time_limit and not stop.received:
            print(f"The time limit of {time_limit:g} s was reached.", file=sys.stderr)
        print(f"Go on with: reserve-opt resume {folder}", file=sys.stderr)
    if stop.received:
        raise typer.Exit(128 + stop.received)  # As shells report it, so that a script ends too.
    if not has_design:
        raise typer.Exit(FAILED)
