"""What MkDocs adds to the pages: the README as the front page, and the reference of every export.

The reference is made of mkdocstrings' directives, which would say nothing as plain Markdown. So
they are generated here, and the pages in docs/ hold none.
"""

import re
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]

_SPACE = ["repair", "sample"]

# Each page of the reference, with its exports and those of their members that are public.
REFERENCE: dict[str, dict[str, list[str]]] = {
    "Studies": {
        "solve": [],
        "run_study": [],
        "compare": [],
        "sweep": [],
        "resume": [],
        "evaluate_plan": [],
        "read_result": [],
        "plot_fronts": [],
    },
    "Results and errors": {
        "Result": ["to_dict", "to_frame", "figures"],
        "Solution": [],
        "Confirmation": ["shown"],
        "RuleOfThumb": [],
        "Comparison": ["leaders", "verdict", "to_frame", "figures"],
        "Sweep": ["to_frame", "figures"],
        "Status": [],
        "InputError": [],
        "ClusterError": [],
        "AccuracyWarning": [],
    },
    "Reintroductions": {
        "Species": ["replace", "growth_rate"],
        "Habitat": ["generate", "shape"],
        "Reintroduction": [],
        "simulate_reintroductions": [],
    },
    "Releases": {
        "TwoSexModel": [
            *("replace", "stable_state", "saddle_state", "front_speed", "viable_sex_ratios"),
            *("best_sex_ratio", "greatest_density", "cell_size", "positions", "cluster", "growth"),
            *("critical_nucleus", "critical_nucleus_cost"),
        ],
        "ClusterSizes": [],
        "ReleaseShape": ["worth", "optimality_gap"],
        "simulate_release": [],
    },
    "Reserves": {
        "PredatorPreyModel": ["replace", "rescaled"],
        "Landscape": ["generate", "shape", "habitat", "candidates", "mask"],
        "ReserveDesign": [],
        "simulate_reserves": [],
        "read_grid": [],
    },
    "Questions and spaces": {
        "DesignProblem": [
            *("score", "score_carefully", "score_without_simulation", "confirm_front"),
            *("describe", "cautions"),
            *("describe_inputs", "table_row", "figures", "write_files", "assess_plan"),
            *("decode", "confirm", "simulations"),
        ],
        "Box": _SPACE,
        "Shapes": ["unflatten", *_SPACE],
        "Subsets": ["masks", "items", "sizes", "count", *_SPACE],
    },
    "Algorithms": {
        "SimulatedAnnealing": [],
        "Exhaustive": ["design_count", "coverage"],
        "NSGA2": [],
        "IntegerProgram": ["gap"],
        "ParallelMoves": [],
        "ThresholdSearch": [],
        "GradientDescent": [],
        "AlphaSweep": ["picks"],
    },
    "Optuna": {
        "optuna.objective": [],
        "optuna.directions": [],
        "optuna.optimize": [],
        "optuna.AnnealingSampler": [],
        "optuna.ExhaustiveSampler": ["is_exhausted"],
    },
    "MLflow": {"MLflowCallback": ["close"], "log_results": [], "log_report": []},
    "Analysis": {
        "analysis.releases.PhasePlane": [
            *("separatrices", "least_period", "energy", "period", "profile")
        ],
        "analysis.releases.critical_length": [],
        "analysis.releases.strategy_costs": [],
        "analysis.reserves.time_course": [],
        "analysis.reserves.growth_potential": [],
        "analysis.reserves.scale_separation": [],
        "analysis.reserves.AveragedModel": [
            *("replace", "rates", "equilibria", "stabilizing_alpha", "trajectory")
        ],
        "analysis.reserves.compare_proxies": [],
    },
}


def on_config(config: Any) -> None:
    pages = [{title: _path_of(title)} for title in REFERENCE]
    config.nav.append({"Reference": [{"Overview": "python.md"}, *pages]})


def on_files(files: Any, config: Any) -> None:
    from mkdocs.structure.files import File

    files.append(File.generated(config, "index.md", content=_front_page()))
    for title, exports in REFERENCE.items():
        directives = [_directive(name, members) for name, members in exports.items()]
        content = "\n".join([f"# {title}\n", *directives])
        files.append(File.generated(config, _path_of(title), content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../README.md", "](index.md")


def _front_page() -> str:
    """The README. The site holds only docs/, so a link to any other file becomes its text."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    text = re.sub(r"\[([^]]+)\]\((?!http|docs/)[^)]+\)", r"\1", text)
    return text.replace("](docs/", "](")


def _path_of(title: str) -> str:
    return f"reference/{title.lower().replace(' ', '-')}.md"


def _directive(name: str, members: list[str]) -> str:
    listed = f"[{', '.join(members)}]" if members else "false"
    options = f"members: {listed}, inherited_members: {listed}"
    return f"::: reserve_opt.{name}\n    options: {{{options}}}\n"
