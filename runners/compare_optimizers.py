"""Repeats the comparisons behind docs/optimizers.md, in about ten minutes.

    python runners/compare_optimizers.py [studies] [shapes] [fronts]

With no argument it runs all three parts. Reports go to results/, and the medians are printed as
Markdown.
"""

import statistics
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import reserve_opt as ro

PROBLEMS = Path(__file__).parent.parent / "problems"
ONE_OBJECTIVE = ["annealing", "ga", "de", "cmaes", "optuna-tpe", "optuna-cmaes", "optuna-random"]
SEVERAL = ["annealing", "nsga2", "sms-emoa", "optuna-nsga2", "optuna-random"]
CASES = {
    "cluster-sizes": ["threshold", *ONE_OBJECTIVE],
    "release-shape": ["gradient", *ONE_OBJECTIVE],
    "females-against-males": [*SEVERAL, "optuna-tpe"],
    "reserve": SEVERAL,
}
SEEDS = 12  # With fewer, Holm's correction for eight algorithms leaves little to show.
EVALUATIONS = 500
ANNEALING_SEEDS = 10
RANDOM_MODELS = 7


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    print_row(columns)
    print("|---" * len(columns) + "|")


def print_ranking(found: ro.Comparison) -> None:
    """Best first by the comparison's indicator, with Holm's p against the best."""
    summary = {row["algorithm"]: row for row in found.summary}
    p_values = {frozenset((row["first"], row["second"])): row["p_holm"] for row in found.tests}
    title = f"{found.name}: {found.directory}"
    print_head(title, "algorithm", found.indicator, "IGD+", "seconds", "p")
    for name in (row["algorithm"] for row in found.ranks):
        row = summary[name]
        p = p_values.get(frozenset((found.leaders[0], name)))
        numbers = (f"{row[found.indicator]:.4f}", f"{row['igd_plus']:.2g}", f"{row['seconds']:.2g}")
        print_row([f"`{name}`", *numbers, f"{p:.2g}" if p else ""])


def studies() -> None:
    for case, algorithms in CASES.items():
        path = PROBLEMS / f"{case}.toml"
        print_ranking(
            ro.compare(path, algorithms, seeds=SEEDS, max_evaluations=EVALUATIONS, tracking=False)
        )


def random_models() -> Iterator[ro.TwoSexModel]:
    """Viable ones, with sex ratios from 0.2 to 0.8."""
    random = np.random.default_rng(1)
    for ratio in np.linspace(0.2, 0.8, RANDOM_MODELS):
        # Each sex's deaths over its share of the births. Fronts stop when they add up to 2/9.
        burdens = random.uniform(0.08, 0.19) * random.dirichlet([3, 3])
        yield ro.TwoSexModel(
            sex_ratio=ratio,
            female_mortality=burdens[0] * ratio,
            male_mortality=burdens[1] * (1 - ratio),
            male_diffusion=np.exp(random.uniform(-1, 1)),
        )


def shapes() -> None:
    title = f"Annealing at {EVALUATIONS} evaluations, above gradient left to converge"
    print_head(title, "sex ratio", "gradient", "median", "worst")
    for model in random_models():
        problem = ro.ReleaseShape(model)
        cheapest = minimize(problem, ro.GradientDescent(), seed=1).F[0]
        excess = [
            minimize(problem, ro.SimulatedAnnealing(), ("n_eval", EVALUATIONS), seed=seed).F[0]
            / cheapest
            - 1
            for seed in range(1, ANNEALING_SEEDS + 1)
        ]
        shares = (f"{share:.2%}" for share in (statistics.median(excess), max(excess)))
        print_row([f"{model.sex_ratio:.1f}", f"{cheapest:.4f}", *shares])


def fronts() -> None:
    options = {"seeds": ANNEALING_SEEDS, "max_evaluations": 5000, "tracking": False}
    options |= {"indicator": "igd_plus", "front": "evaluated"}
    stock = {name: get_problem(name) for name in ("zdt1", "zdt2", "zdt3", "zdt4")}
    comparisons = (
        ro.compare(stock, ["annealing", NSGA2()], **options),
        ro.compare(PROBLEMS / "females-against-males.toml", ["annealing", "nsga2"], **options),
    )
    print_head("IGD+ at 5,000 evaluations", "problem", "annealing", "NSGA-II", "p", "seconds")
    for found in comparisons:
        for test in found.tests:
            rows = [row for row in found.summary if row["problem"] == test["problem"]]
            distances = (f"{row['igd_plus']:.2g}" for row in rows)
            seconds = " and ".join(f"{row['seconds']:.2g}" for row in rows)
            print_row([test["problem"], *distances, f"{test['p_holm']:.2g}", seconds])


def main() -> None:
    parts = {part.__name__: part for part in (studies, shapes, fronts)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{', '.join(unknown)}: choose from {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
