"""The indicators and the statistics, held to other libraries and to answers known by hand."""

import moocore
import numpy as np
import pytest
from pymoo.indicators.hv import HV
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus
from scipy import stats

from reserve_opt.pareto import attainment, quartiles
from reserve_opt.studies.compare.indicators import Indicators
from reserve_opt.studies.compare.runs import Run
from reserve_opt.studies.compare.statistics import friedman_test, holm, paired_tests, ranks_of
from reserve_opt.studies.compare.tables import ProblemTables
from reserve_opt.studies.search.history import Snapshot


def test_indicators_by_hand():
    scale = Indicators(np.array([[10.0, 4], [30, 2]]))
    middle = np.array([[20.0, 3]])
    assert scale.measure("hypervolume", middle) == pytest.approx(0.6**2)
    assert scale.measure("igd_plus", middle) == pytest.approx(0.5)
    assert scale.measure("igd", middle) == pytest.approx(0.5**0.5)
    assert scale.measure("epsilon", middle) == pytest.approx(0.5)
    assert Indicators(np.array([[-4.0]])).measure("igd_plus", np.array([[-3.0]])) == 0.25


@pytest.mark.parametrize("objectives", [2, 3])
def test_indicators_agree_with_pymoo(objectives):
    random = np.random.default_rng(objectives)
    units = 10.0 ** np.arange(objectives)
    reference = random.dirichlet(np.ones(objectives), 40) * units + 7
    F = (random.dirichlet(np.ones(objectives), 9) + 0.05) * units + 7
    scaling = {"zero_to_one": True, "ideal": reference.min(axis=0), "nadir": reference.max(axis=0)}
    volume = HV(ref_point=np.full(objectives, 1.1), norm_ref_point=False, **scaling)
    scale = Indicators(reference)
    assert scale.measure("hypervolume", F) == pytest.approx(volume(F))
    assert scale.measure("igd", F) == pytest.approx(IGD(reference, **scaling)(F))
    assert scale.measure("igd_plus", F) == pytest.approx(IGDPlus(reference, **scaling)(F))
    shortfalls = (F[:, None] - reference) / np.ptp(reference, axis=0)
    assert scale.measure("epsilon", F) == pytest.approx(shortfalls.max(axis=2).min(axis=0).max())


def test_attainment_agrees_with_moocore():
    fronts = list(np.random.default_rng(1).random((5, 6, 2)))
    across, levels = attainment(fronts)
    surfaces = moocore.eaf(np.vstack(fronts), sets=np.repeat(range(5), 6))
    for level, percent in zip(levels, (40, 60, 80), strict=True):
        corners = moocore.filter_dominated(np.column_stack([across, level])[np.isfinite(level)])
        assert corners.tolist() == sorted(surfaces[surfaces[:, 2] == percent, :2].tolist())


def test_statistics_by_hand():
    assert holm([0.04, 0.01, 0.03]).tolist() == pytest.approx([0.06, 0.03, 0.06])
    assert quartiles(np.array([1, 2, 4, np.inf, 3])).tolist() == [2, 3, 4]
    (row,) = paired_tests({"a": np.zeros(6), "b": np.array([-1, 2, 3, 4, 5, np.inf])})
    assert (row["effect_size"], row["p"]) == pytest.approx((19 / 21, 4 / 64))


def test_the_tests_agree_with_scipy():
    losses = np.random.default_rng(1).normal(size=(10, 4)) + np.arange(4) / 2
    (row,) = paired_tests({"a": losses[:, 0], "b": losses[:, 3]})
    assert row["p"] == pytest.approx(stats.wilcoxon(losses[:, 0], losses[:, 3]).pvalue)
    tied = losses.round()
    ours = friedman_test(np.array([ranks_of(each) for each in tied]))
    assert (ours["statistic"], ours["p"]) == pytest.approx(tuple(stats.friedmanchisquare(*tied.T)))
    # Two ranks differ by the studentized range, which is 3.633 for four groups at 0.05.
    assert ours["critical_difference"] == pytest.approx(3.633 * (4 * 5 / 120) ** 0.5, rel=1e-3)


@pytest.mark.parametrize(("indicator", "winner"), [("hypervolume", "middle"), ("igd_plus", "ends")])
def test_curves_ranks_and_tests_name_one_winner(indicator, winner):
    ends = np.array([[0.0, 1], [1, 0]])
    fronts = {"middle": np.array([[0.5, 0.5]]), "ends": ends}
    runs = [
        Run(name, seed, 1.0, "cpu", 9, [Snapshot(9, 1.0, front + seed / 1000)])
        for name, front in fronts.items()
        for seed in range(6)
    ]
    tables = ProblemTables("p", {"a": "minimize", "b": "minimize"}, runs, ends, indicator)
    assert tables.tests()[0]["verdict"] == f"{winner} is better"
    assert list(fronts)[tables.ranks().argmin()] == winner
    last = {row["algorithm"]: row["median"] for row in tables.curves()}
    assert last == {row["algorithm"]: row[indicator] for row in tables.summary()}
    assert (max if tables.higher_is_better else min)(last, key=last.get) == winner
