"""The algorithms of a comparison, and one run of one."""

import copy
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from reserve_opt.algorithms.names import takes_simple_starts
from reserve_opt.errors import InputError
from reserve_opt.files import without_password
from reserve_opt.problems.solution import no_progress
from reserve_opt.results.manifest import check_readings
from reserve_opt.studies.compare.scoreboard import Run
from reserve_opt.studies.search import Search
from reserve_opt.studies.stopping import Stopped
from reserve_opt.studies.study_file import Study, load_study, parse_override
from reserve_opt.studies.supervision import UNSUPERVISED, Supervision
from reserve_opt.validation import settings_of

_WARM_UP_EVALUATIONS = 150
_warm: set[tuple[type, type]] = set()


@dataclass(frozen=True)
class Entrant:
    label: str
    study: Study
    first_seed: int

    def run(self, turn: int, supervision: Supervision) -> Run:
        self._warm_up()
        return self._search(self.first_seed + turn, self.study.max_evaluations, supervision)

    def _warm_up(self) -> None:
        """Imports and compilation would otherwise count against the first seed of each process."""
        study = self.study
        kinds = type(study.problem), type(study.algorithm)
        if kinds not in _warm and not getattr(study.algorithm, "storage", None):
            _warm.add(kinds)
            self._search(0, min(study.max_evaluations or 1, _WARM_UP_EVALUATIONS), UNSUPERVISED)

    def _search(self, seed: int, budget: int | None, supervision: Supervision) -> Run:
        problem = copy.deepcopy(self.study.problem)  # A copy remembers no simulations.
        search = Search(problem, self.study.algorithm, seed, budget)
        recorder = search.recorder
        error = None
        with supervision.over(search):
            try:
                search.run(no_progress)
            except Stopped:
                raise
            except Exception as failure:  # A failure is a result of the comparison.
                error = repr(failure)
        if error:
            return Run(self.label, seed, recorder.seconds, search.backend, error=error)
        seconds = recorder.seconds
        snapshots = recorder.snapshots()
        return Run(self.label, seed, seconds, search.backend, recorder.evaluations, snapshots)


def entrants_of(
    path: Path,
    overrides: Mapping[str, Any],
    study: Study,
    specs: Sequence[str],
    seeds: int,
    budget: int,
) -> list[Entrant]:
    if isinstance(specs, str) or not specs:
        raise InputError(f"algorithms = {specs!r} must be a list of names, such as nsga2 and ga.")
    names = [re.split(r":(?=\w+=)", spec)[0] for spec in specs]
    helps_all = getattr(study.algorithm, "simple_starts", False) and all(
        map(takes_simple_starts, names)
    )
    entrants = []
    for place, spec in enumerate(specs):
        name, *assignments = re.split(r":(?=\w+=)", spec)
        keys = dict(map(parse_override, assignments))
        if shared := {"name", "seed", "max_evaluations", "simple_starts"} & set(keys):
            raise InputError(f"{name} cannot have its own {shared.pop()}: all share the study's.")
        own = settings_of(study.algorithm) if study.resolved["algorithm"]["name"] == name else {}
        table = {**own, **keys}
        table |= {"name": name, "seed": study.seed, "max_evaluations": budget}
        if takes_simple_starts(name):
            table["simple_starts"] = helps_all
        # An algorithm that is named again gets other seeds, as a check on the tests themselves.
        repeat = list(specs[:place]).count(spec)
        first = study.seed + repeat * seeds
        label = without_password(spec) + (f" #{repeat + 1}" if repeat else "")
        kept = {key: value for key, value in overrides.items() if not key.startswith("algorithm")}
        own_study = load_study(path, {**kept, "algorithm": table})
        check_readings(study.readings, own_study.readings, "Wait until no program is writing them.")
        entrants.append(Entrant(label, own_study, first))
    return entrants
