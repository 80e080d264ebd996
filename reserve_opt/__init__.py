"""Plan reintroductions and reserves for populations with an Allee effect."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from reserve_opt.algorithms.alpha_sweep import AlphaSweep as AlphaSweep
    from reserve_opt.algorithms.annealing.search import SimulatedAnnealing as SimulatedAnnealing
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

# Each name is imported on first use, which keeps the command line quick to start.
_HOMES = {
    "AccuracyWarning": "errors",
    "AlphaSweep": "algorithms.alpha_sweep",
    "Box": "spaces.box",
    "ClusterError": "errors",
    "ClusterSizes": "releases.cluster_sizes",
    "Comparison": "results.comparisons",
    "Confirmation": "problems.solution",
    "DesignProblem": "problems.base",
    "Exhaustive": "algorithms.exhaustive",
    "GradientDescent": "algorithms.gradient",
    "Habitat": "reintroductions.continuous.habitat",
    "InputError": "errors",
    "IntegerProgram": "algorithms.milp.search",
    "Landscape": "reserves.landscape",
    "MLflowCallback": "tracking.callback",
    "NSGA2": "algorithms.genetic",
    "ParallelMoves": "algorithms.parallel_moves.search",
    "PredatorPreyModel": "reserves.model",
    "Reintroduction": "reintroductions.problem",
    "ReleaseShape": "releases.release_shape",
    "ReserveDesign": "reserves.problem",
    "Result": "results.records",
    "RuleOfThumb": "problems.solution",
    "Shapes": "spaces.shapes",
    "SimulatedAnnealing": "algorithms.annealing.search",
    "Solution": "problems.solution",
    "Species": "reintroductions.continuous.species",
    "Status": "backends.verdicts",
    "Subsets": "spaces.subsets",
    "Sweep": "results.records",
    "ThresholdSearch": "algorithms.threshold",
    "TwoSexModel": "releases.model",
    "compare": "studies.compare.comparison",
    "evaluate_plan": "studies.evaluate",
    "log_report": "tracking.logger",
    "log_results": "studies.resume",
    "plot_fronts": "studies.overlay",
    "read_grid": "maps.rasters",
    "read_result": "results.storage",
    "resume": "studies.resume",
    "run_study": "studies.run",
    "simulate_reintroductions": "reintroductions.continuous.simulation",
    "simulate_release": "releases.simulate.simulator",
    "simulate_reserves": "reserves.simulate.simulator",
    "solve": "studies.solve",
    "sweep": "studies.sweep",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
