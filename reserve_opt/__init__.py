"""Plan reintroductions and reserves for populations with an Allee effect."""

import ast
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from reserve_opt.algorithms.annealing.search import SimulatedAnnealing as SimulatedAnnealing
    from reserve_opt.algorithms.exhaustive import AlphaSweep as AlphaSweep
    from reserve_opt.algorithms.exhaustive import Exhaustive as Exhaustive
    from reserve_opt.algorithms.genetic import NSGA2 as NSGA2
    from reserve_opt.algorithms.gradient import GradientDescent as GradientDescent
    from reserve_opt.algorithms.milp.search import IntegerProgram as IntegerProgram
    from reserve_opt.algorithms.parallel_moves.search import ParallelMoves as ParallelMoves
    from reserve_opt.algorithms.threshold import ThresholdSearch as ThresholdSearch
    from reserve_opt.backends.verdicts import Status as Status
    from reserve_opt.errors import AccuracyWarning as AccuracyWarning
    from reserve_opt.errors import ClusterError as ClusterError
    from reserve_opt.errors import InputError as InputError
    from reserve_opt.maps.rasters import read_grid as read_grid
    from reserve_opt.problems.base import DesignProblem as DesignProblem
    from reserve_opt.problems.solution import Confirmation as Confirmation
    from reserve_opt.problems.solution import RuleOfThumb as RuleOfThumb
    from reserve_opt.problems.solution import Solution as Solution
    from reserve_opt.reintroductions.continuous.habitat import Habitat as Habitat
    from reserve_opt.reintroductions.continuous.simulation import (
        simulate_reintroductions as simulate_reintroductions,
    )
    from reserve_opt.reintroductions.continuous.species import Species as Species
    from reserve_opt.reintroductions.problem import Reintroduction as Reintroduction
    from reserve_opt.releases.cluster_sizes import ClusterSizes as ClusterSizes
    from reserve_opt.releases.model import TwoSexModel as TwoSexModel
    from reserve_opt.releases.release_shape import ReleaseShape as ReleaseShape
    from reserve_opt.releases.simulate.simulator import simulate_release as simulate_release
    from reserve_opt.reserves.landscape import Landscape as Landscape
    from reserve_opt.reserves.model import PredatorPreyModel as PredatorPreyModel
    from reserve_opt.reserves.problem import ReserveDesign as ReserveDesign
    from reserve_opt.reserves.simulate.simulator import simulate_reserves as simulate_reserves
    from reserve_opt.results.comparisons import Comparison as Comparison
    from reserve_opt.results.records import Result as Result
    from reserve_opt.results.records import Sweep as Sweep
    from reserve_opt.results.storage import read_result as read_result
    from reserve_opt.spaces.box import Box as Box
    from reserve_opt.spaces.shapes import Shapes as Shapes
    from reserve_opt.spaces.subsets import Subsets as Subsets
    from reserve_opt.studies.compare.comparison import compare as compare
    from reserve_opt.studies.evaluate import evaluate_plan as evaluate_plan
    from reserve_opt.studies.overlay import plot_fronts as plot_fronts
    from reserve_opt.studies.resume import log_results as log_results
    from reserve_opt.studies.resume import resume as resume
    from reserve_opt.studies.run import run_study as run_study
    from reserve_opt.studies.solve import solve as solve
    from reserve_opt.studies.sweep import sweep as sweep
    from reserve_opt.tracking.callback import MLflowCallback as MLflowCallback
    from reserve_opt.tracking.logger import log_report as log_report

# Each name is imported on first use, which keeps the command line quick to start. Its module is
# read from the imports above, so that type checkers and Python cannot disagree.
_HOMES = {
    alias.name: str(node.module)
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
    if alias.asname
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
