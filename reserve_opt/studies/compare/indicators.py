"""How good a front is, and whether two algorithms differ. All objectives are minimized."""

import itertools
from collections.abc import Mapping

import moocore
import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.pareto import hypervolume
from reserve_opt.results.records import Row

SIGNIFICANCE = 0.05


class Scale:
    """One normalization for all runs: a reference front spans 0 to 1 in each objective.

    Where it has no extent, as with one objective, distances are shares of its value.
    """

    def __init__(self, reference: Floats) -> None:
        self._ideal = reference.min(axis=0)
        span = np.ptp(reference, axis=0)
        self._span = np.where(span > 0, span, np.where(self._ideal != 0, np.abs(self._ideal), 1))
        self._reference = self._scaled(reference)

    def hypervolume(self, F: Floats) -> float:
        return hypervolume(self._scaled(F)) if len(F) else 0.0

    def igd_plus(self, F: Floats) -> float:
        if not len(F):
            return np.inf
        if F.shape[1] == 1:
            return float(max(self._scaled(F).min(), 0))
        return float(moocore.igd_plus(self._scaled(F), self._reference))

    def _scaled(self, F: Floats) -> Floats:
        return (F - self._ideal) / self._span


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


def quartiles(values: Floats) -> Floats:
    """The lower quartile, median and upper quartile along the first axis.

    Each is one of the values, or for the median the mean of two, so infinities do no harm.
    """
    ordered = np.sort(values, axis=0)
    count = len(values)
    median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
    return np.array([ordered[(count - 1) // 4], median, ordered[-1 - (count - 1) // 4]])
