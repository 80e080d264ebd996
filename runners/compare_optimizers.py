"""Repeats the comparisons behind docs/optimizers.md, in about ten minutes.

Reports go to results/ and runs to MLflow. The medians are printed as Markdown.
"""

from pathlib import Path

import reserve_opt as ro

PROBLEMS = Path(__file__).parent.parent / "problems"
ONE_OBJECTIVE = ["annealing", "ga", "de", "cmaes", "optuna-tpe", "optuna-cmaes", "optuna-random"]
SEVERAL = ["annealing", "nsga2", "sms-emoa", "optuna-tpe", "optuna-nsga2", "optuna-random"]
CASES = {
    "cluster-sizes": ["threshold", *ONE_OBJECTIVE],
    "release-shape": ["gradient", *ONE_OBJECTIVE],
    "females-against-males": SEVERAL,
    "reserve": SEVERAL,
}
SEEDS = 12
EVALUATIONS = 500


def main() -> None:
    for case, algorithms in CASES.items():
        path = PROBLEMS / f"{case}.toml"
        found = ro.compare(path, algorithms, seeds=SEEDS, max_evaluations=EVALUATIONS)
        ranked = sorted(found.summary, key=lambda row: row["igd_plus"])
        best = ranked[0]["algorithm"]
        verdicts = {frozenset((row["first"], row["second"])): row for row in found.tests}
        print(f"\n{case}: {found.directory}\n")
        print(f"| algorithm | {found.indicator} | IGD+ | seconds | p |\n{'|---' * 5}|")
        for row in ranked:
            test = verdicts.get(frozenset((best, row["algorithm"])))
            p = f"{test['p_holm']:.2g}" if test and test["p_holm"] else ""
            numbers = f"{row[found.indicator]:.4f} | {row['igd_plus']:.2g} | {row['seconds']:.2g}"
            print(f"| `{row['algorithm']}` | {numbers} | {p} |", flush=True)


if __name__ == "__main__":
    main()
