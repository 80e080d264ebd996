"""The arguments and exit codes that commands share."""

import re
from pathlib import Path
from typing import Annotated

import typer

FAILED = 1
BAD_INPUT = 2

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


def _duration(text: str) -> float:
    if not (match := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smhd]?)", text.strip())):
        raise typer.BadParameter(f"{text} is no duration: write it like 90s, 45m, 7.5h or 2d.")
    return float(match[1]) * _SECONDS[match[2]]


StudyFile = Annotated[Path, typer.Argument(help="A study file; `init` writes one.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in model.sex_ratio=0.3."),
]
Out = Annotated[Path | None, typer.Option(help="A new or empty folder. By default, in results/.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Tracking = Annotated[bool, typer.Option(help="Log to MLflow.")]
TimeLimit = Annotated[
    float | None,
    typer.Option(parser=_duration, metavar="TIME", help="Stop early after 90s, 45m or 8h, say."),
]
WorkerCount = Annotated[int | None, typer.Option(help="Start this many Dask workers here.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use the workers of this Dask scheduler.")
]


def overrides_of(assignments: list[str] | None) -> dict[str, object]:
    from reserve_opt.studies.study_file import parse_override

    return dict(map(parse_override, assignments or []))
