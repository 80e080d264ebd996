"""Non-parametric tests of whether algorithms differ, as Demšar (2006) recommends.

On one problem, pairs get Wilcoxon's signed-rank test over the seeds, with Holm's correction. Over
several problems, mean ranks get Friedman's test and Nemenyi's critical difference.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.results.comparisons import SIGNIFICANCE
from reserve_opt.results.records import Row

FEWEST_FOR_A_SIGN_TEST = math.ceil(math.log2(2 / SIGNIFICANCE))

_MOST_EXACT_PAIRS = 300  # The exact distribution takes time as the cube of their number.


class Ranking(NamedTuple):
    """`ranks` has a row for each of the `problems`, and a column for each of the `algorithms`."""

    problems: list[str]
    algorithms: list[str]
    ranks: Floats


def paired_tests(losses: Mapping[str, Floats]) -> list[Row]:
    """Wilcoxon's signed-rank test for each pair, with Holm's correction. Lower losses are better.

    An infinite loss is a run without a result: it loses to any other by more than any finite gap.
    """
    from scipy.stats import rankdata

    everything = np.concatenate([[], *losses.values()])
    finite = everything[np.isfinite(everything)]
    worst = finite.max() + 2 * np.ptp(finite) + 1 if len(finite) else 0
    rows: list[Row] = []
    for first, second in itertools.combinations(losses, 2):
        lead = np.minimum(losses[second], worst) - np.minimum(losses[first], worst)
        lead = lead[lead != 0]
        ranks = rankdata(np.abs(lead))
        row: Row = {"first": first, "second": second}
        row |= {"first_wins": int((lead > 0).sum()), "second_wins": int((lead < 0).sum())}
        row["effect_size"] = float(ranks @ np.sign(lead) / ranks.sum()) if len(lead) else 0.0
        row |= {"p": None, "p_holm": None, "verdict": "not tested: neither varies with the seed"}
        # Test only if a result varies with the seed. Otherwise the seeds are pseudoreplicates.
        if len(set(losses[first])) > 1 or len(set(losses[second])) > 1:
            row["p"] = signed_rank_p(lead)
        rows.append(row)
    tested = [row for row in rows if row["p"] is not None]
    for row, adjusted in zip(tested, holm([row["p"] for row in tested]), strict=True):
        winner = row["first"] if row["effect_size"] > 0 else row["second"]
        verdict = f"{winner} is better" if adjusted < SIGNIFICANCE else "no difference shown"
        row |= {"p_holm": float(adjusted), "verdict": verdict}
    return rows


def signed_rank_p(leads: Floats) -> float:
    """Wilcoxon's two-sided p, for leads that are not 0. Unlike SciPy's, it is exact with ties."""
    from scipy.stats import rankdata, wilcoxon

    if len(leads) > _MOST_EXACT_PAIRS:
        return float(wilcoxon(leads).pvalue)
    doubled = np.rint(2 * rankdata(np.abs(leads))).astype(int)  # Tied ranks may end in a half.
    probabilities = np.zeros(doubled.sum() + 1)  # For each sum of the positive ranks.
    probabilities[0] = 1
    for rank in doubled:
        probabilities = (probabilities + np.roll(probabilities, rank)) / 2
    smaller = min(doubled[leads > 0].sum(), doubled[leads < 0].sum())
    return min(2 * float(probabilities[: smaller + 1].sum()), 1.0)


def holm(p_values: list[float]) -> Floats:
    """Adjust p-values for multiple tests by Holm's step-down method."""
    order = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def ranks_of(losses: Floats) -> Floats:
    """Rank losses from 1 for the lowest. Ties share their mean."""
    from scipy.stats import rankdata

    return np.asarray(rankdata(losses))


def complete_ranking(ranks: Mapping[str, Mapping[str, float]]) -> Ranking:
    """Make a table of ranks without gaps, from those of the algorithms that ran on each problem.

    It leaves out the algorithms that missed a problem or, if too few would be left, the problems.
    """
    problems = [problem for problem, own in ranks.items() if own]
    every = list(dict.fromkeys(name for problem in problems for name in ranks[problem]))
    algorithms = [name for name in every if all(name in ranks[each] for each in problems)]
    shared = [problem for problem in problems if len(ranks[problem]) == len(every)]
    if len(algorithms) < 2 and shared:
        problems, algorithms = shared, every
    rows = [ranks_of(np.array([ranks[each][name] for name in algorithms])) for each in problems]
    return Ranking(problems, algorithms, np.reshape(rows, (len(problems), len(algorithms))))


def rank_rows(algorithms: Sequence[str], ranks: Floats) -> tuple[Row, ...]:
    """List the mean ranks, best first. `ranks` has problems in rows and algorithms in columns."""
    if not ranks.size:
        return ()
    means = ranks.mean(axis=0)
    order = np.argsort(means, kind="stable")
    return tuple({"algorithm": algorithms[i], "mean_rank": float(means[i])} for i in order)


def friedman_test(ranks: Floats) -> dict[str, float]:
    """`ranks` has a row for each problem and a column for each algorithm. Ties share their mean.

    Two mean ranks differ, by Nemenyi's test, if they are over the critical difference apart.
    With two algorithms both are exact.
    """
    from scipy.stats import chi2, studentized_range

    problems, algorithms = ranks.shape
    deviations = ranks - (algorithms + 1) / 2
    spread = (deviations**2).sum()
    statistic = (algorithms - 1) * (deviations.sum(axis=0) ** 2).sum() / spread if spread else 0.0
    if algorithms == 2:
        return {"statistic": float(statistic), **_sign_test(ranks[:, 1] - ranks[:, 0])}
    quantile = studentized_range.ppf(1 - SIGNIFICANCE, algorithms, np.inf) / math.sqrt(2)
    return {
        "statistic": float(statistic),
        "p": float(chi2.sf(statistic, algorithms - 1)),
        "critical_difference": float(
            quantile * math.sqrt(algorithms * (algorithms + 1) / (6 * problems))
        ),
    }


def _sign_test(leads: Floats) -> dict[str, float]:
    """`leads` is 1, −1 or 0 for each problem. The difference of the mean ranks is their mean."""
    from scipy.stats import binom

    decided = np.count_nonzero(leads)
    losses = np.arange(decided // 2 + 1)
    p_values = np.minimum(2 * binom.cdf(losses, decided, 0.5), 1)
    widest_undecided = decided - 2 * losses[p_values >= SIGNIFICANCE].min()
    return {
        "p": float(p_values[min((leads > 0).sum(), (leads < 0).sum())]),
        # Leads come in steps of two. Halfway to the next, bars that do not differ visibly overlap.
        "critical_difference": float((widest_undecided + 1) / len(leads)),
    }
