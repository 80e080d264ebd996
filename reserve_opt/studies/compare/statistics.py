"""Whether algorithms differ: on one problem over its seeds, and over several problems."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.results.comparisons import SIGNIFICANCE
from reserve_opt.results.records import Row


def paired_tests(losses: Mapping[str, Floats]) -> list[Row]:
    """Wilcoxon's signed-rank test for each pair, with Holm's correction. Lower losses are better.

    An infinite loss is a run without a result: it loses to any other by more than any finite gap.
    """
    from scipy.stats import rankdata, wilcoxon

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
        # One observation repeated for every seed is still one observation.
        if len(set(losses[first])) > 1 or len(set(losses[second])) > 1:
            row["p"] = float(wilcoxon(lead).pvalue) if len(lead) > 1 else 1.0
        rows.append(row)
    tested = [row for row in rows if row["p"] is not None]
    for row, adjusted in zip(tested, holm([row["p"] for row in tested]), strict=True):
        winner = row["first"] if row["effect_size"] > 0 else row["second"]
        verdict = f"{winner} is better" if adjusted < SIGNIFICANCE else "no difference shown"
        row |= {"p_holm": float(adjusted), "verdict": verdict}
    return rows


def holm(p_values: list[float]) -> Floats:
    order = np.argsort(p_values, kind="stable")
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def ranks_of(losses: Floats) -> Floats:
    """From 1 for the lowest. Ties share their mean."""
    from scipy.stats import rankdata

    return np.asarray(rankdata(losses))


def rank_rows(algorithms: Sequence[str], ranks: Floats) -> tuple[Row, ...]:
    """Best first. `ranks` has a row for each problem and a column for each algorithm."""
    means = ranks.mean(axis=0)
    order = np.argsort(means, kind="stable")
    return tuple({"algorithm": algorithms[i], "mean_rank": float(means[i])} for i in order)


def friedman_test(ranks: Floats) -> dict[str, float]:
    """`ranks` has a row for each problem and a column for each algorithm. Ties share their mean.

    Two mean ranks differ, by Nemenyi's test, if they are over the critical difference apart.
    SciPy's own function refuses two algorithms.
    """
    from scipy.stats import chi2, studentized_range

    problems, algorithms = ranks.shape
    deviations = ranks - (algorithms + 1) / 2
    spread = (deviations**2).sum()
    statistic = (algorithms - 1) * (deviations.sum(axis=0) ** 2).sum() / spread if spread else 0.0
    quantile = studentized_range.ppf(1 - SIGNIFICANCE, algorithms, np.inf) / math.sqrt(2)
    return {
        "statistic": float(statistic),
        "p": float(chi2.sf(statistic, algorithms - 1)),
        "critical_difference": float(
            quantile * math.sqrt(algorithms * (algorithms + 1) / (6 * problems))
        ),
    }
