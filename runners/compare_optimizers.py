"""Repeats the comparisons behind docs/optimizers.md. TPE's longest runs take minutes each.

    python runners/compare_optimizers.py [studies] [shapes] [fronts] [reintroductions]

With no argument it runs all four parts. Reports go to results/, and the medians are printed as
Markdown.
"""

import statistics
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import reserve_opt as ro
from reserve_opt.algorithms.names import algorithm_class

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
RIVALS_OF_RACING = ("optuna-tpe", "nsga2")
RACING_BUDGETS = (80, 300, 2000)
RACING_SEEDS = 3
MAX_COST = 40  # The cost up to which a front's chance is averaged.


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(title: str, *columns: str) -> None:
    print(f"\n{title}\n")
    print_row(columns)
    print("|---" * len(columns) + "|")


def print_ranking(found: ro.Comparison) -> None:
    """Print the algorithms from best to worst, with Holm-adjusted p-values against the best."""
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
    """Yield viable models, with sex ratios from 0.2 to 0.8."""
    random = np.random.default_rng(1)
    for ratio in np.linspace(0.2, 0.8, RANDOM_MODELS):
        # Each sex's deaths over its share of the births. Fronts stop when they add up to 2/9.
        relative_deaths = random.uniform(0.08, 0.19) * random.dirichlet([3, 3])
        yield ro.TwoSexModel(
            sex_ratio=ratio,
            female_mortality=relative_deaths[0] * ratio,
            male_mortality=relative_deaths[1] * (1 - ratio),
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
    standard = {name: get_problem(name) for name in ("zdt1", "zdt2", "zdt3", "zdt4")}
    comparisons = (
        ro.compare(standard, ["annealing", NSGA2()], **options),
        ro.compare(PROBLEMS / "females-against-males.toml", ["annealing", "nsga2"], **options),
    )
    print_head("IGD+ at 5,000 evaluations", "problem", "annealing", "NSGA-II", "p", "seconds")
    for found in comparisons:
        for test in found.tests:
            rows = [row for row in found.summary if row["problem"] == test["problem"]]
            distances = (f"{row['igd_plus']:.2g}" for row in rows)
            seconds = " and ".join(f"{row['seconds']:.2g}" for row in rows)
            print_row([test["problem"], *distances, f"{test['p_holm']:.2g}", seconds])


def reintroduction_cases() -> dict[str, ro.Reintroduction]:
    species = ro.Species(
        fecundity=1.2,
        female_mortality=0.2,
        male_mortality=0.25,
        female_dispersal=4,
        male_dispersal=5,
        mating_range=3,
    )
    woods, hills = (
        ro.Habitat.generate(seed=seed, rows=24, columns=30, cell_size=3.5, edges="open")
        for seed in (4, 7)
    )
    capacities = np.repeat([0.3, 0.5, 0.25, 0.45, 0.2, 0.4], 3)
    capacities[2::3] = np.nan
    islands = ro.Habitat(np.tile(capacities, (2, 1)), cell_size=4)
    common = {"horizon": 6, "replicates": 1000, "search_replicates": 25}
    return {
        "capped": ro.Reintroduction(
            species, woods, target=20, objectives=["cost"], min_chance=0.8, max_females=8, **common
        ),
        "front": ro.Reintroduction(species, hills, target=20, **common),
        "islands": ro.Reintroduction(
            species,
            islands,
            target=30,
            objectives=["chance"],
            budget=24,
            sites=3,
            release_times=[0, 2],
            **common,
        ),
    }


def quality(front: Sequence[ro.Solution]) -> float:
    """Return the one objective or, for a front, the mean over budgets of its best chance."""
    if not front:
        return np.nan
    if len(front[0].objectives) == 1:
        return next(iter(front[0].objectives.values()))
    F = [(each.objectives["cost"], -each.objectives["chance"]) for each in front]
    return moocore.hypervolume(F, ref=[MAX_COST, 0]) / MAX_COST


def reintroductions() -> None:
    warnings.simplefilter("ignore", ro.AccuracyWarning)  # The budgets are small on purpose.
    names = ("racing", *RIVALS_OF_RACING)
    print_head("Confirmed values, seed by seed", "case", "evaluations", *(f"`{n}`" for n in names))
    for case, problem in reintroduction_cases().items():
        for budget in RACING_BUDGETS:
            cells = []
            for name in names:
                results = (
                    ro.solve(problem, algorithm_class(name)(), seed=seed, max_evaluations=budget)
                    for seed in range(1, RACING_SEEDS + 1)
                )
                cells.append(", ".join(f"{quality(each.front):.3g}" for each in results))
            print_row([case, f"{budget:,}", *cells])


def main() -> None:
    parts = {part.__name__: part for part in (studies, shapes, fronts, reintroductions)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{', '.join(unknown)}: choose from {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
