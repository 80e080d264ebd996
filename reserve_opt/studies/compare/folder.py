"""A comparison's folder: begun, taken up by the same call, or read back for `resume`."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from reserve_opt.errors import InputError
from reserve_opt.files import is_file
from reserve_opt.problems.inputs import Table
from reserve_opt.results.comparisons import problem_folders
from reserve_opt.results.folders import STUDY
from reserve_opt.results.manifest import (
    Manifest,
    Rules,
    check_inputs,
    file_digest,
    has_manifest,
    read_manifest,
)
from reserve_opt.studies.compare import outcomes
from reserve_opt.studies.compare.contests import Contest
from reserve_opt.studies.compare.entrants import Entrant, entrant_of
from reserve_opt.studies.migration import migrated
from reserve_opt.studies.study_file import FORMAT, SavedStudy
from reserve_opt.studies.study_folder import Execution, StudyFolder, create_folder, locked
from reserve_opt.toml_text import read_toml

_SEVERAL_KINDS = "comparisons"  # Names the experiment in MLflow.


def job_for(
    now: Execution,
    contests: Sequence[Contest],
    arguments: Table,
    out: str | os.PathLike[str] | None,
) -> StudyFolder:
    parts = dict(
        zip(problem_folders(len(contests)), (each.saved for each in contests), strict=True)
    )
    if out is not None and has_manifest(Path(out)):
        return _begun_job(now, Path(out), parts, arguments)
    if len(contests) == 1:
        return create_folder(now, "compare", contests[0].saved, out, arguments)
    kinds = {each.resolved["problem"]["kind"] for each in parts.values()}
    name = f"{len(contests)} problems"
    problem = {"kind": kinds.pop() if len(kinds) == 1 else _SEVERAL_KINDS}
    whole = SavedStudy(
        name=name, resolved={"format": FORMAT, "name": name, "problem": problem, "algorithm": {}}
    )
    return create_folder(now, "compare", whole, out, arguments, parts)


def _begun_job(
    now: Execution, directory: Path, parts: Mapping[str, SavedStudy], arguments: Table
) -> StudyFolder:
    manifest = read_manifest(directory)
    if other := _difference(directory, manifest, parts, arguments):
        raise InputError(
            f"{directory} already holds something, and results are never overwritten: it differs "
            f"from this comparison in {other}. Choose a new or empty folder, or repeat the first "
            "call."
        )
    check_inputs(directory, manifest, originals=False)
    if not outcomes.is_final(directory):
        with locked(directory):
            manifest = migrated(directory, manifest)
    return StudyFolder(directory, manifest, now)


def _difference(
    directory: Path, manifest: Manifest, parts: Mapping[str, SavedStudy], arguments: Table
) -> str | None:
    """The first thing in which the folder is not the comparison that these describe."""
    if manifest.command != "compare":
        return "its command"
    first = manifest.arguments
    for key in ("seeds", "rules"):
        if first.get(key) != arguments[key]:
            return f"its {key}, which were {first.get(key)}"
    for key, name in (("problems", "name"), ("entrants", "label")):
        if len(first[key]) != len(arguments[key]):
            return "the number of problems or algorithms"
        for before, now in zip(first[key], arguments[key], strict=True):
            if json.dumps(before, sort_keys=True) != json.dumps(now, sort_keys=True):
                return f"the settings, the budget or the code of {now[name]}"
    for part, saved in parts.items():
        is_read_alike = manifest.readings.get(part, {}) == saved.readings
        if saved.source and not (is_read_alike and _has_same_inputs(directory / part, saved)):
            return f"the keys or the files of {saved.source}"
    return None


def _has_same_inputs(folder: Path, saved: SavedStudy) -> bool:
    return read_toml(folder / STUDY) == saved.resolved and all(
        isinstance(source, Path)
        and is_file(folder / name)
        and file_digest(folder / name) == file_digest(source)
        for name, source in saved.copies.items()
    )


def reloaded(job: StudyFolder) -> tuple[list[Contest], list[Entrant]]:
    """From the folder alone, which can name only our own algorithms and installed questions."""
    problems = job.arguments.get("problems") or [{"name": None}]
    listed = job.arguments["entrants"]
    own = [
        each.get("label") or each["name"]
        for each in (*problems, *listed)
        if each.get("fingerprint")
    ]
    if own:
        raise InputError(
            f"{job.directory} compares your own objects ({', '.join(dict.fromkeys(own))}), and "
            "resume never imports code that a folder names. To go on, call compare again as you "
            f"first did, with out = {str(job.directory)!r} or --out. Its finished runs are kept."
        )
    contests = [
        Contest.of_study(each["name"], job.load_study(part))
        for each, part in zip(problems, problem_folders(len(problems)), strict=True)
    ]
    rules = Rules(**job.arguments.get("rules", {}))
    seeds = job.arguments["seeds"]
    return contests, [
        entrant_of(e, contests[e.get("problem", 0)], None, seeds, rules) for e in listed
    ]
