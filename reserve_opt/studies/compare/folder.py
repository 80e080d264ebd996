"""Creates or reopens the results folder of a comparison, and stores its outcome there.

A folder is reopened by the same call of `compare`, which must match its manifest, or by `resume`,
which has only the folder to go by. The outcome of any earlier version can be read.
"""

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats, State
from reserve_opt.errors import InputError
from reserve_opt.files import is_file
from reserve_opt.problems.inputs import Table
from reserve_opt.problems.kinds import KINDS
from reserve_opt.results.checkpoints import read_checkpoint, restoring, try_checkpoint
from reserve_opt.results.comparisons import Comparison, front_columns, problem_folders
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import (
    FOLDER,
    Manifest,
    Rules,
    check_inputs,
    file_digest,
    has_manifest,
    read_manifest,
)
from reserve_opt.studies.compare.problems import ComparedProblem
from reserve_opt.studies.compare.runs import RunSetup, setup_of
from reserve_opt.studies.compare.statistics import rank_rows, ranks_of
from reserve_opt.studies.migration import migrated
from reserve_opt.studies.objects import RECIPE, has_fingerprint
from reserve_opt.studies.study_file import (
    FORMAT,
    SavedStudy,
    read_saved_study,
)
from reserve_opt.studies.study_folder import Execution, StudyFolder, create_folder, locked
from reserve_opt.toml_text import read_toml

_SEVERAL_KINDS = "comparisons"  # Names the experiment in MLflow.


def open_folder(
    execution: Execution,
    problems: Sequence[ComparedProblem],
    setups: Sequence[RunSetup],
    arguments: Table,
    out: str | os.PathLike[str] | None,
) -> StudyFolder:
    """Create the comparison's folder, or reopen `out` if it holds this same comparison."""
    if out is not None and has_manifest(directory := Path(out)):
        manifest = read_manifest(directory)
        if other := _difference(directory, manifest, problems, setups, arguments):
            raise InputError(
                f"{directory} already holds something, and results are never overwritten: it "
                f"differs from this comparison in {other}. Choose a new or empty folder, or repeat "
                "the first call."
            )
        check_inputs(directory, manifest, originals=False)
        if not is_final(directory):
            with locked(directory):
                manifest = migrated(directory, manifest)
        return StudyFolder(directory, manifest, execution)
    if len(problems) == 1:
        return create_folder(execution, "compare", problems[0].saved, out, arguments)
    parts = dict(zip(problem_folders(len(problems)), (p.saved for p in problems), strict=True))
    kinds = {each.resolved["problem"]["kind"] for each in parts.values()}
    name = f"{len(problems)} problems"
    problem = {"kind": kinds.pop() if len(kinds) == 1 else _SEVERAL_KINDS}
    whole = SavedStudy(
        name=name, resolved={"format": FORMAT, "name": name, "problem": problem, "algorithm": {}}
    )
    return create_folder(execution, "compare", whole, out, arguments, parts)


def _difference(
    directory: Path,
    manifest: Manifest,
    problems: Sequence[ComparedProblem],
    setups: Sequence[RunSetup],
    arguments: Table,
) -> str | None:
    """Name the first thing in which the folder's comparison differs from this one, if any."""
    if manifest.command != "compare":
        return "its command"
    first = manifest.arguments
    for key in ("seeds", "rules"):
        if first.get(key) != arguments[key]:
            return f"its {key}, which were {first.get(key)}"
    if any(len(first.get(key, ())) != len(arguments[key]) for key in ("problems", "entrants")):
        return "the number of problems or algorithms"
    parts = problem_folders(len(problems))
    rows = zip(first["problems"], arguments["problems"], problems, parts, strict=True)
    for before, after, compared, part in rows:
        if not _is_same(before, after, compared.problem, directory / part):
            return _changed(compared.name, before)
        saved = compared.saved
        is_read_alike = manifest.readings.get(part, {}) == saved.readings
        if saved.source and not (is_read_alike and _has_same_inputs(directory / part, saved)):
            return f"the keys or the files of {saved.source}"
    for before, after, setup in zip(first["entrants"], arguments["entrants"], setups, strict=True):
        table = before["algorithm"]
        if setup.own is not None:  # Version 0.2.0 also listed the insides of our classes.
            before = before | {"algorithm": {key: table.get(key) for key in after["algorithm"]}}
        if not _is_same(before, after, setup.own, table):
            return _changed(setup.label, before)
    return None


def _is_same(before: Table, after: Table, thing: object, record: Path | Table) -> bool:
    """Compare a row of the manifest with this call's row for a problem or an algorithm."""
    stored = before.get("fingerprint")
    if stored and after["fingerprint"] and has_fingerprint(thing, stored, record):
        after = after | {"fingerprint": stored}
    return json.dumps(before, sort_keys=True) == json.dumps(after, sort_keys=True)


def _changed(name: str, before: Table) -> str:
    text = f"the settings, the budget or the code of {name}"
    if (before.get("fingerprint") or RECIPE).startswith(RECIPE):
        return text
    return f"{text} (if not, finish it with version 0.2.0, whose record of it cannot be checked)"


def _has_same_inputs(folder: Path, saved: SavedStudy) -> bool:
    return read_toml(folder / STUDY) == saved.resolved and all(
        isinstance(source, Path)
        and is_file(folder / name)
        and file_digest(folder / name) == file_digest(source)
        for name, source in saved.copies.items()
    )


def reload_setups(folder: StudyFolder) -> tuple[list[ComparedProblem], list[RunSetup]]:
    """Rebuild the problems and set-ups from the folder, which may name no code of the user's."""
    stored = folder.arguments.get("problems") or [{"name": None}]
    listed = folder.arguments["entrants"]
    own = [
        each.get("label") or each["name"] for each in (*stored, *listed) if each.get("fingerprint")
    ]
    if own:
        raise InputError(
            f"{folder.directory} compares your own objects ({', '.join(dict.fromkeys(own))}), and "
            "resume never imports code that a folder names. To go on, call compare again as you "
            f"first did, with out = {str(folder.directory)!r} or --out. Its finished runs are kept."
        )
    problems = [
        ComparedProblem.of_study(each["name"], folder.load_study(part))
        for each, part in zip(stored, problem_folders(len(stored)), strict=True)
    ]
    rules = Rules(**folder.arguments.get("rules", {}))
    seeds = folder.arguments["seeds"]
    return problems, [
        setup_of(e, problems[e.get("problem", 0)], None, seeds, rules) for e in listed
    ]


class Outcome(NamedTuple):
    """`series` has, for each of the comparison's runs, its indicator against its evaluations."""

    comparison: Comparison
    series: Sequence[Sequence[tuple[int, float]]]


def try_to_write_outcome(directory: Path, outcome: Outcome) -> bool:
    # The fronts are a list, since a user's label must not be taken for a key of the file's own.
    comparison = outcome.comparison
    fields = vars(comparison) | {"reference_fronts": list(comparison.reference_fronts.values())}
    return try_checkpoint(
        _outcome_path(directory), {"comparison": fields, "series": outcome.series}
    )


def read_outcome(directory: Path) -> Outcome | None:
    """Return the comparison that is saved in a results folder, or None if there is none."""
    with restoring(_outcome_path(directory)):
        if not (state := read_checkpoint(_outcome_path(directory))):
            return None
        saved = state["comparison"]
        fields: State = {
            key: tuple(value) if isinstance(value, list) else value for key, value in saved.items()
        }
        if "problems" not in saved:
            comparison = _from_first_release(Comparison(**fields), directory, state["fronts"])
            return Outcome(comparison, state["series"])
        names = [row["problem"] for row in saved["problems"]]
        fields["reference_fronts"] = dict(zip(names, saved["reference_fronts"], strict=True))
        return Outcome(Comparison(**fields), state["series"])


def is_final(directory: Path) -> bool:
    outcome = read_outcome(directory)
    return bool(outcome and not outcome.comparison.interrupted)


def require_outcome(directory: Path) -> Outcome:
    if not (outcome := read_outcome(directory)):
        raise InputError(f"{directory} has no results yet: finish it with reserve-opt resume.")
    return outcome


def _outcome_path(directory: Path) -> Path:
    return directory / FOLDER / "comparison.zip"


def _from_first_release(
    comparison: Comparison, directory: Path, fronts: Sequence[Floats]
) -> Comparison:
    """Fill in the fields that 0.1.0 lacked. It had one problem, and stored the fronts apart."""
    table = read_saved_study(directory / STUDY)["problem"]
    question = KINDS.find_or_plain(table["kind"])
    objectives = table["objectives"]
    named: State = {"problem": comparison.name}
    about = {
        "directions": {name: question.OBJECTIVES.get(name, "minimize") for name in objectives},
        "labels": dict(question.LABELS),
        "indicator": comparison.indicator,
        "higher_is_better": comparison.higher_is_better,
    }
    points = tuple(
        named
        | {"algorithm": run["algorithm"], "seed": run["seed"]}
        | dict(zip(front_columns(objectives), values, strict=True))
        for run, front in zip(comparison.runs, fronts, strict=True)
        for values in front.tolist()
    )
    ranked = [row for row in comparison.summary if row["failed"] < row["runs"]]
    distances = [row["igd_plus"] for row in ranked]  # Its tests rested on these.
    algorithms = [row["algorithm"] for row in ranked]
    return replace(
        comparison,
        ranks=rank_rows(algorithms, np.array([ranks_of(np.array(distances))])),
        problems=(named | about,),
        fronts=points,
        reference_fronts={comparison.name: comparison.reference_front},
        runs=tuple(row | named for row in comparison.runs),
        summary=tuple(row | named for row in comparison.summary),
        tests=tuple(row | named for row in comparison.tests),
        curves=tuple(row | named for row in comparison.curves),
    )
