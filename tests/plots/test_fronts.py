import numpy as np

import reserve_opt as ro


class Seesaw(ro.DesignProblem):
    SPACE = ro.Box([0], [3], integer=True)
    OBJECTIVES = {"up": "maximize", "$ spent $": "minimize"}  # noqa: RUF012
    LABELS = {"up": "height"}  # noqa: RUF012

    def score(self, X):
        return np.hstack([X, X**2])


def test_the_front_is_drawn_in_natural_signs_under_its_questions_labels():
    figures = ro.solve(Seesaw(), ro.Exhaustive()).figures(Seesaw())
    (ax,) = figures["front"].axes
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [1, 1], [2, 4], [3, 9]]
    assert ax.get_xlabel() == "height\nhigher is better"
    assert ax.get_ylabel() == "\\$ spent \\$\nlower is better"
    assert [ax.lines[0].get_ydata()[-1] for ax in figures["convergence"].axes[:2]] == [3, 0]
