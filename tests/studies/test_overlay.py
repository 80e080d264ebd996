from dataclasses import replace

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.plots.overlays import overlay_figure
from tests.studies.own_objects import Bowl, Mutator, Paddock

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def points_of(ax):
    return [line.get_xydata().tolist() for line in ax.lines if line.get_linestyle() == "None"]


@pytest.mark.slow
def test_runs_and_comparisons_share_one_set_of_axes(folder):
    solved = ro.solve(Paddock(objectives=["fence", "area"]), Mutator(), max_evaluations=30)
    problems = {"paddock": Paddock(), "bowl": Bowl()}
    found = ro.compare(problems, [Mutator()], seeds=2, max_evaluations=30, tracking=False)
    figure = ro.plot_fronts({"all": found.directory, "_$one$": solved}, problem="paddock")
    assert legend_of(figure) == ["all: Mutator, unconfirmed", r"_\$one\$"]
    (ax,) = figure.axes
    assert ax.get_xlabel() == "area\nhigher is better"
    compared = {(row["area"], row["fence"]) for row in found.fronts if row["problem"] == "paddock"}
    confirmed = [[each.objectives["area"], each.objectives["fence"]] for each in solved.front]
    assert points_of(ax) == [sorted(map(list, compared)), sorted(confirmed)]
    with pytest.raises(ro.InputError, match="Name one as the problem: paddock, bowl"):
        ro.plot_fronts([found])
    with pytest.raises(ro.InputError, match="need the same objectives"):
        ro.plot_fronts([found, solved], problem="bowl")
    with pytest.raises(ro.InputError, match="Name the results folder"):
        ro.plot_fronts([folder])
    assert legend_of(ro.plot_fronts([replace(solved, front=())])) == ["result 1 (no front)"]


def test_three_objectives_get_a_panel_for_each_pair():
    front = np.array([[1.0, 2, 3]])
    directions = dict.fromkeys("abc", "minimize")
    figure = overlay_figure({"x": [front, front[:0]]}, directions, {}, reference=front - 1)
    assert [ax.get_xlabel()[0] + ax.get_ylabel()[0] for ax in figure.axes] == ["ab", "ac", "bc"]
    assert points_of(figure.axes[2]) == [[[1, 2]], [[2, 3]]]
    assert legend_of(figure) == ["x (1 of 2 seeds)", "reference front"]
