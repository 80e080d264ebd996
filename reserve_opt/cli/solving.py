"""What the commands that solve studies share: their options, their signals and their ending."""

import inspect
import re
import shlex
import sys
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias

import typer

from reserve_opt.cli.options import FAILED, AsJson

# A study that still needs the keywords of `Options`, and then gives its outcome.
Work: TypeAlias = Callable[..., Any]

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


def solving_command(prepare: Callable[..., Work]) -> Callable[..., None]:
    """Make a command of a function that prepares a study. It also gets `_carry_out`'s options."""
    own = inspect.signature(prepare).parameters
    _, *shared = inspect.signature(_carry_out).parameters.values()

    def command(**arguments: Any) -> None:
        work = prepare(**{name: arguments.pop(name) for name in own})
        _carry_out(work, **arguments)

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


def _carry_out(
    work: Work,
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
    from reserve_opt.cli.progress import working
    from reserve_opt.studies.search.control import SignalStop

    options = {"time_limit": time_limit, "workers": workers, "scheduler": scheduler}
    if tracking is not None:
        options["tracking"] = tracking
    stop = SignalStop()
    with stop.listening(), working() as progress:
        outcome = work(**options, stop=stop, progress=progress)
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
