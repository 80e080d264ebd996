"""Design releases and reserves for populations with an Allee effect."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from reserve_opt.algorithms.alpha_sweep import AlphaSweep as AlphaSweep
    from reserve_opt.algorithms.annealing import SimulatedAnnealing as SimulatedAnnealing
    from reserve_opt.algorithms.exhaustive import Exhaustive as Exhaustive
    from reserve_opt.algorithms.genetic import NSGA2 as NSGA2
    from reserve_opt.algorithms.gradient import GradientDescent as GradientDescent
    from reserve_opt.algorithms.threshold import ThresholdSearch as ThresholdSearch
    from reserve_opt.comparison import Comparison as Comparison
    from reserve_opt.errors import AccuracyWarning as AccuracyWarning
    from reserve_opt.errors import ClusterError as ClusterError
    from reserve_opt.errors import InputError as InputError
    from reserve_opt.files.rasters import read_grid as read_grid
    from reserve_opt.files.results import read_result as read_result
    from reserve_opt.models.landscape import Landscape as Landscape
    from reserve_opt.models.predator_prey import PredatorPreyModel as PredatorPreyModel
    from reserve_opt.models.two_sex import TwoSexModel as TwoSexModel
    from reserve_opt.problems.cluster_sizes import ClusterSizes as ClusterSizes
    from reserve_opt.problems.release_shape import ReleaseShape as ReleaseShape
    from reserve_opt.problems.reserve_design import ReserveDesign as ReserveDesign
    from reserve_opt.problems.solution import Confirmation as Confirmation
    from reserve_opt.problems.solution import Solution as Solution
    from reserve_opt.reporting.callback import MLflowCallback as MLflowCallback
    from reserve_opt.reporting.report import log_report as log_report
    from reserve_opt.result import Result as Result
    from reserve_opt.simulate.outcomes import Status as Status
    from reserve_opt.simulate.release import simulate_release as simulate_release
    from reserve_opt.simulate.reserve import simulate_reserves as simulate_reserves
    from reserve_opt.studies.compare import compare as compare
    from reserve_opt.studies.evaluate import evaluate_plan as evaluate_plan
    from reserve_opt.studies.resume import log_results as log_results
    from reserve_opt.studies.resume import resume as resume
    from reserve_opt.studies.run import run_study as run_study
    from reserve_opt.studies.solve import solve as solve
    from reserve_opt.studies.sweep import Sweep as Sweep
    from reserve_opt.studies.sweep import sweep as sweep

# Each name is imported on first use, which keeps the command line quick to start.
_HOMES = {
    "AccuracyWarning": "errors",
    "AlphaSweep": "algorithms.alpha_sweep",
    "ClusterError": "errors",
    "ClusterSizes": "problems.cluster_sizes",
    "Comparison": "comparison",
    "Confirmation": "problems.solution",
    "Exhaustive": "algorithms.exhaustive",
    "GradientDescent": "algorithms.gradient",
    "InputError": "errors",
    "Landscape": "models.landscape",
    "MLflowCallback": "reporting.callback",
    "NSGA2": "algorithms.genetic",
    "PredatorPreyModel": "models.predator_prey",
    "ReleaseShape": "problems.release_shape",
    "ReserveDesign": "problems.reserve_design",
    "Result": "result",
    "SimulatedAnnealing": "algorithms.annealing",
    "Solution": "problems.solution",
    "Status": "simulate.outcomes",
    "Sweep": "studies.sweep",
    "ThresholdSearch": "algorithms.threshold",
    "TwoSexModel": "models.two_sex",
    "compare": "studies.compare",
    "evaluate_plan": "studies.evaluate",
    "log_report": "reporting.report",
    "log_results": "studies.resume",
    "read_grid": "files.rasters",
    "read_result": "files.results",
    "resume": "studies.resume",
    "run_study": "studies.run",
    "simulate_release": "simulate.release",
    "simulate_reserves": "simulate.reserve",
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
