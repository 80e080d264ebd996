"""Describes the interface of the installed version, using nothing but that interface.

A release is recorded once, and its record is never edited:

    python -m tests.released.survey > tests/released/VERSION.json
"""

import contextlib
import csv
import enum
import importlib
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
import threading
import tomllib
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import tomli_w

import reserve_opt as ro
from reserve_opt.cli import main
from tests.maps.writing import GRID, tif

MANUAL = Path(__file__).parents[2] / "docs"
MODULES = [
    "reserve_opt",
    "reserve_opt.optuna",
    "reserve_opt.analysis.releases",
    "reserve_opt.analysis.reserves",
]
# What the architecture page's question imports, and the hooks that it and its table name.
IMPORT_PATHS = [
    "reserve_opt.pareto:Batch",
    "reserve_opt.problems:KINDS",
    "reserve_opt.problems.base:DesignProblem",
    "reserve_opt.problems.base:DesignProblem._score",
    "reserve_opt.problems.base:DesignProblem._describe",
    "reserve_opt.problems.base:DesignProblem._minimized",
    "reserve_opt.problems.base:DesignProblem._confirm",
    "reserve_opt.problems.base:DesignProblem.cautions",
    "reserve_opt.problems.memory:Memory.look_up",
    "reserve_opt.problems.memory:Simulation",
    "reserve_opt.spaces:Box",
    "reserve_opt.spaces:Shapes",
    "reserve_opt.spaces:Subsets",
    "reserve_opt.validation:Positive",
    "reserve_opt.validation:checked",
]
COMMANDS = ["", "init", "check", "run", "compare", "sweep", "resume", "log", "evaluate", "ui"]

_TWO_SEXES = {"sex_ratio": 0.25, "female_mortality": 0.03, "male_mortality": 0.03}
_RESERVE = {"kind": "reserve", "size": 2, "horizon": 2, "cells_per_unit": 4}
_SPECIES = {
    "fecundity": 1,
    "female_survival": 0.82,
    "male_mortality": 0.25,
    "female_dispersal": 4,
    "male_dispersal": 5,
    "mating_range": 2.5,
}
_REINTRODUCTION = {"kind": "reintroduction", "target": 20, "horizon": 6}
_HABITAT = {
    "capacity": {"path": "land.tif", "band": 1, "scale": 2},
    **dict.fromkeys(("preference", "hazard", "allowed", "site_cost"), 1),
    **dict.fromkeys(("resident_females", "resident_males"), 0),
}
_LAYERS = {"prey": {"path": "prey.csv"}, "predators": 0.05, "cost": 2, "quality": 1}
STUDIES = {
    "clusters": {"problem": {"kind": "cluster-sizes"}, "model": _TWO_SEXES},
    "shape": {
        "problem": {"kind": "release-shape"},
        "model": _TWO_SEXES,
        "algorithm": {"steps": 5},
    },
    "generated": {"problem": _RESERVE, "landscape": {"seed": 3, "rows": 3, "columns": 3}},
    "layers": {
        "name": "Layers",
        "problem": {**_RESERVE, "budget": 9},
        "landscape": {**_LAYERS, "locked_in": 0, "locked_out": 0},
        "ensemble": [{"model": {"predation": 2}}, {"landscape": {"predators": 0.1}}],
        "algorithm": {"name": "alpha-sweep"},
    },
    "sums": {
        "problem": {**_RESERVE, "objectives": ["cost", "growth"]},
        "landscape": {"seed": 3, "rows": 3, "columns": 3},
        "algorithm": {"name": "milp"},
    },
    "expected": {
        "problem": {**_REINTRODUCTION, "objectives": ["cost"], "budget": 90, "max_males": 40},
        "model": _SPECIES,
        "habitat": _HABITAT,
        "ensemble": [{"model": {"fecundity": 1.2}}, {"habitat": {"hazard": 1.1}}],
        "algorithm": {"name": "site-search"},
    },
    "animals": {
        "problem": {**_REINTRODUCTION, "replicates": 100, "max_females": 40, "min_chance": 0.3},
        "model": _SPECIES,
        "habitat": {"seed": 2, "rows": 6, "columns": 7},
        "algorithm": {"name": "racing", "max_evaluations": 60},
    },
}
# With the keys that have no default, and so would not be written out.
_STORED = {"storage": "sqlite:///trials.db"}
ALGORITHMS = {
    "clusters": [
        {"name": "threshold"},
        {"name": "annealing", "chains": 2, "temperature": 1, "steps": 5, "max_evaluations": 9},
        {"name": "exhaustive", "grid_points": 3, "batch_size": 4},
        *({"name": name} for name in ("nsga2", "ga", "de", "cmaes")),
        *({"name": f"optuna-{name}", **_STORED} for name in ("tpe", "nsga2", "cmaes", "random")),
    ],
    "generated": [{"name": "sms-emoa"}, {"name": "alpha-sweep"}, {"name": "parallel-moves"}],
}
_GRIDS = ("prey", "selection_frequency", "density", "occupancy", "animals_needed", "chance_by_site")


def arguments_of(thing):
    """Each argument's name, kind and default. A default that is no plain data is just "given"."""
    is_plain_class = inspect.isclass(thing) and issubclass(thing, BaseException | enum.Enum)
    if is_plain_class or not callable(thing):
        return []
    return [
        [argument.name, argument.kind.name, _default_of(argument)]
        for argument in inspect.signature(thing).parameters.values()
    ]


def _default_of(argument):
    if argument.default is argument.empty:
        return "required"
    try:
        return json.dumps(argument.default)
    except TypeError:
        return "given"


def resolve(path):
    module, _, names = path.partition(":")
    thing = importlib.import_module(module)
    for name in names.split("."):
        thing = getattr(thing, name)
    return thing


def _exported_paths():
    """The exports, and those of their members that the manual or its reference names."""
    manual = "".join(page.read_text(encoding="utf-8") for page in MANUAL.glob("*.md"))
    for page in runpy.run_path(str(MANUAL / "site" / "reference.py"))["REFERENCE"].values():
        manual += "".join(f".{member} " for members in page.values() for member in members)
    for module in MODULES:
        for name in importlib.import_module(module).__all__:
            yield f"{module}:{name}"
            ours = [
                kind
                for kind in getattr(resolve(f"{module}:{name}"), "__mro__", ())
                if kind.__module__.startswith("reserve_opt")
            ]
            for member in sorted({member for kind in ours for member in vars(kind)}):
                if not member.startswith("_") and re.search(rf"[`.]{member}\b", manual):
                    yield f"{module}:{name}.{member}"


def command_line(line):
    """What the command prints."""
    with (
        mock.patch.object(sys, "argv", ["reserve-opt", *line.split()]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.redirect_stderr(io.StringIO()),
        contextlib.suppress(SystemExit),
    ):
        main()
    return printed.getvalue()


def command_of(name):
    text = command_line(f"{name} --help")
    arguments = text.partition("Arguments:")[2].partition("Options:")[0]
    options = re.findall(r"(?m)^  (--[\w-]+)(?: / (--[\w-]+))?", text.partition("Options:")[2])
    return {
        "arguments": re.findall(r"(?m)^  (\S+)", arguments),
        "flags": sorted({flag for pair in options for flag in pair if flag}),
    }


def write_studies():
    Path("prey.csv").write_text("0.05,0.07,0.03\n0.06,0.05,0.07\n")
    tif("land.tif", np.linspace(0.3, 0.9, 42).reshape(6, 7), GRID * GRID.scale(20))
    for name, study in STUDIES.items():
        Path(f"{name}.toml").write_text(tomli_w.dumps(study))


def study_keys():
    """Each study as it is saved, with every key and its default. Little is solved."""
    write_studies()
    stop = threading.Event()
    stop.set()
    saved = {}
    for name, study in STUDIES.items():
        algorithms = ALGORITHMS.get(name) or [study["algorithm"]]
        swept = ro.sweep(f"{name}.toml", {"algorithm": algorithms}, tracking=False, stop=stop)
        for path in sorted(swept.directory.glob("point-*/study.toml")):
            tables = tomllib.loads(path.read_text(encoding="utf-8"))
            saved[f"{name} by {tables['algorithm']['name']}"] = tables
    return saved


def file_fields():
    """The files that each command leaves and the JSON that it prints, with their fields."""
    write_studies()
    runs = ("clusters", "shape", "layers", "sums", "expected", "animals")
    lines = {name: f"run {name}.toml" for name in runs}
    lines["miss"] = "run clusters.toml --set problem.loss=0.95 --set algorithm.max_evaluations=50"
    lines["compared"] = "compare generated.toml --algorithms exhaustive,annealing --seeds 2"
    lines["compared"] += " --max-evaluations 20"
    lines["swept"] = "sweep clusters.toml --over model.sex_ratio=0.1,0.25"
    lines["suite"] = "compare clusters.toml shape.toml --algorithms annealing,de,ga --seeds 2"
    lines["suite"] += " --max-evaluations 20"
    fields = {}
    for out, line in lines.items():
        printed = command_line(f"{line} --out {out} --json --no-tracking")
        fields[f"{out} --json"] = _fields_of(json.loads(printed))
        for path in sorted(filter(Path.is_file, Path(out).rglob("[!.]*"))):
            if not _is_later_plan(path):
                fields[path.as_posix()] = _fields_in(path)
    printed = command_line("evaluate layers.toml layers/plans/plan-1.tif --json")
    fields["evaluate --json"] = _fields_of(json.loads(printed))
    for name in ("expected", "animals"):
        line = f"evaluate {name}.toml {name}/plans/plan-1.csv --json --out {name}-plan"
        fields[f"evaluate {name} --json"] = _fields_of(json.loads(command_line(line)))
        for path in sorted(filter(Path.is_file, Path(f"{name}-plan").rglob("[!.]*"))):
            fields[path.as_posix()] = _fields_in(path)
    return fields


def _is_later_plan(path):
    """How many plans a noisy front has is no part of the interface."""
    return path.match("animals/plans/*") and path.stem != "plan-1"


def _fields_in(path):
    if path.suffix in (".json", ".geojson"):
        return _fields_of(json.loads(path.read_text(encoding="utf-8")))
    if path.suffix == ".csv" and path.stem not in _GRIDS:
        return next(csv.reader(path.read_text(encoding="utf-8").splitlines()))
    return []


def _fields_of(data):
    return sorted(set(_dotted_keys(data, "")))


def _dotted_keys(data, prefix):
    if isinstance(data, list):
        for item in data:
            yield from _dotted_keys(item, prefix)
    elif isinstance(data, dict):
        for key, value in data.items():
            yield prefix + key
            yield from _dotted_keys(value, f"{prefix}{key}.")


def survey():
    paths = [*_exported_paths(), *IMPORT_PATHS]
    return {
        "names": {path: arguments_of(resolve(path)) for path in paths},
        "commands": {name: command_of(name) for name in COMMANDS},
        "studies": study_keys(),
        "files": file_fields(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        sections = survey()
    # One entry on a line, so that the record can be read and searched.
    texts = [
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    print("{\n" + ",\n".join(texts) + "\n}")
