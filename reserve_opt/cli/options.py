"""The arguments and exit codes that commands share."""

from pathlib import Path
from typing import Annotated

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


def overrides_of(assignments: list[str] | None) -> dict[str, object]:
    from reserve_opt.studies.study_file import parse_override

    return dict(map(parse_override, assignments or []))
