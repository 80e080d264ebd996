"""Every figure of the package is drawn for real, and its labels must be legible.

Other tests build figures but do not render them. A new figure needs a place in `GALLERY`, and
`test_the_gallery_has_every_figure` fails until it has one.
"""

import ast
import sys
import traceback
from dataclasses import replace
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from matplotlib.text import Annotation, Text
from pymoo.problems import get_problem

import reserve_opt as ro
from reserve_opt.plots.fronts import bare_front_figure
from reserve_opt.plots.style import label_point, panels, save
from tests import sharing
from tests.plots.labels import label_faults
from tests.studies.own_objects import Bowl, Mutator, Paddock
from tests.support import CLUSTER_STUDY, SKEWED, plan_at, small_reintroduction, small_reserve

pytestmark = [pytest.mark.afresh, pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")]

PACKAGE = Path(ro.__file__).parent
LONG_NAME = "Otters of the Upper Wye and Monmouthshire, with more males"
# The gallery calls these itself, so it need not go through each place that saves their figures.
ENTRY_POINTS = {"figures", "plot_fronts", "result_figures", "bare_front_figure"}


def solved(problem, algorithm=None, **options):
    return ro.solve(problem, algorithm, **options).figures(problem)


def one_cluster():
    return solved(ro.ClusterSizes(SKEWED), max_evaluations=100)


def front_of_clusters():
    problem = ro.ClusterSizes(SKEWED, objectives=["females", "males"])
    return solved(problem, max_evaluations=150)


def release_shape():
    return solved(ro.ReleaseShape(SKEWED), max_evaluations=30)


def front_of_reserves():
    return solved(small_reserve(objectives=["spillover", "recovered_area", "location"], size=3))


def reserve_on_a_wide_map():
    landscape = ro.Landscape.generate(seed=3, rows=8, columns=45)
    problem = small_reserve(landscape=landscape, objectives=["location"], size=9, horizon=0.5)
    return solved(problem, max_evaluations=200)


def expected_numbers():
    return solved(small_reintroduction())


def crowded_labels():
    """Neighbouring designs on a front, and neighbouring sites in a plan."""
    problem = small_reintroduction()
    result = ro.solve(problem, max_evaluations=30)
    sites = [each for column in (9, 10, 11) for each in plan_at(5, column, 12.5, 3.25)]
    plan = replace(result.front[0], design={"releases": sites})
    points = [(0, 9), (9, 0), *((5 + step / 50, 5 - step / 50) for step in range(5))]
    front = tuple(replace(plan, objectives={"a": a, "b": b}) for a, b in points)
    found = replace(
        result,
        front=front,
        directions=dict.fromkeys("ab", "minimize"),
        convergence=(),
        rule_of_thumb=None,
    )
    return found.figures() | {"designs": problem.figures(ro.Confirmation((plan,)))["designs"]}


def nearest_miss():
    return solved(small_reintroduction(budget=1), max_evaluations=30)


def whole_animals():
    problem = small_reintroduction(objectives=["cost", "chance"], replicates=100, horizon=6)
    return solved(problem, max_evaluations=300)


def compared(problems, algorithms, **options):
    return ro.compare(problems, algorithms, seeds=2, max_evaluations=30, tracking=False, **options)


def comparison_on_several_problems():
    problems = {LONG_NAME: Paddock(), "bowl": Bowl(), "three": get_problem("dtlz2", n_var=4)}
    return compared(problems, {LONG_NAME: Mutator(), "b": Mutator(5), "c": Mutator(3)}).figures()


def comparison_without_a_front():
    return compared(get_problem("g5"), [Mutator()]).figures()


def sweep_and_its_fronts():
    Path("study.toml").write_text(CLUSTER_STUDY)
    grid = {"model.sex_ratio": [0.25, 0.5], "model.female_diffusion": [1]}
    overrides = {"problem.objectives": ["females", "males"], "algorithm.max_evaluations": 20}
    swept = ro.sweep("study.toml", grid, overrides=overrides, tracking=False)
    by_name = replace(
        swept,
        table=[
            row
            | {"model.sex_ratio": f"maps/habitat-{row['model.sex_ratio']}-of-the-upper-valley.tif"}
            for row in swept.table
        ],
    )
    return swept.figures() | {
        "by name": by_name.figures()["sweep"],
        "fronts": ro.plot_fronts([swept]),
    }


def front_of_one_run_in_mlflow():
    return {"front": bare_front_figure([{"a": 1e6, "b": 2e-5}, {"a": 2e6, "b": 1e-5}], {})}


GALLERY = (
    one_cluster,
    front_of_clusters,
    release_shape,
    front_of_reserves,
    reserve_on_a_wide_map,
    expected_numbers,
    crowded_labels,
    nearest_miss,
    whole_animals,
    comparison_on_several_problems,
    comparison_without_a_front,
    sweep_and_its_fronts,
    front_of_one_run_in_mlflow,
)


def figure_calls(sources):
    """Give the file and lines of each call of `Figure`, or of what is declared to give one."""
    nodes = [(path, node) for path in sources for node in ast.walk(ast.parse(path.read_bytes()))]

    def scoped(path, name):
        """A private name may mean something else in another file."""
        return (path, name) if name.startswith("_") else name

    makers = {"Figure"}
    for path, node in nodes:
        given = [node.returns] if getattr(node, "returns", None) else getattr(node, "bases", [])
        if any("Figure" in ast.unparse(each) for each in given):
            makers.add(scoped(path, node.name))
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "pyplot" not in ast.unparse(node), "Make figures with plots.style.panels."
    makers -= ENTRY_POINTS
    return [
        (path, range(node.lineno, node.end_lineno + 1))
        for path, node in nodes
        if isinstance(node, ast.Call)
        and scoped(path, getattr(node.func, "attr", getattr(node.func, "id", ""))) in makers
    ]


@pytest.fixture(scope="module")
def gallery(tmp_path_factory):
    """The figures of each entry, and the lines of code that were running as those were made."""
    stacks = {}
    make = Figure.__init__

    def make_and_note(figure, *args, **options):
        make(figure, *args, **options)
        stacks[figure] = {
            (Path(f.f_code.co_filename), line) for f, line in traceback.walk_stack(sys._getframe())
        }

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("gallery"))
        patch.setattr(Figure, "__init__", make_and_note)
        sharing.skip_rendering(patch)
        sharing.share_simulations(patch)
        figures = {entry: entry() for entry in GALLERY}
    return figures, set().union(*(stacks[f] for named in figures.values() for f in named.values()))


def faults_when_saved(figure, folder):
    with label_faults(figure) as faults:
        save(figure, folder / "figure.png", LONG_NAME)
    return faults


def missed(calls, lines_run):
    return [
        f"{path}:{lines[0]}"
        for path, lines in calls
        if not any((path, n) in lines_run for n in lines)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("entry", GALLERY)
def test_no_label_overlaps_another_or_leaves_its_figure(entry, gallery, tmp_path):
    faults = {name: faults_when_saved(each, tmp_path) for name, each in gallery[0][entry].items()}
    assert faults
    assert not {name: found for name, found in faults.items() if found}


@pytest.mark.slow
def test_the_gallery_has_every_figure(gallery, tmp_path):
    new = tmp_path / "new.py"
    new.write_text("def otters() -> Figure:\n    return panels(1)[0]\notters()\n")
    calls = figure_calls([*PACKAGE.rglob("*.py"), new])
    # Only the calls of the file above may be missed. They show that a new figure is noticed.
    assert sorted(missed(calls, gallery[1])) == [f"{new}:2", f"{new}:3"]


def with_bar(ax):
    return ax.figure.colorbar(ax.imshow([[0]]), ticks=[])


def over(ax, artist):
    """Write on the middle of an artist, wherever the layout puts that."""
    text = Annotation("x", (0.5, 0.5), xycoords=artist, ha="center", in_layout=False)
    ax.figure.add_artist(text)


SPOILERS = {
    "'WWWW": lambda a, b: [ax.set_title("W" * 24) for ax in (a, b)],
    "'MMMM": lambda a, b: b.set_xlabel("M" * 60),
    "'0.500000000'": lambda a, b: a.set_xticks([0.4, 0.5], ["0.400000000", "0.500000000"]),
    "'one' overlaps 'two'": lambda a, b: [a.annotate(text, (0.5, 0.5)) for text in ("one", "two")],
    "'gone' leaves the figure": lambda a, b: a.figure.text(0.99, 0.5, "gone"),
    "'x' overlaps a legend": lambda a, b: over(a, a.legend(a.plot([]), ["line"], loc=1)),
    "'x' overlaps a colour bar": lambda a, b: over(b, with_bar(a).ax),
}


@pytest.mark.parametrize("fault", SPOILERS)
def test_the_check_finds_each_kind_of_fault(fault):
    figure, axes = panels(2, "", (3, 1.5))
    for ax in axes:
        ax.set(xticks=[], yticks=[])
    SPOILERS[fault](*axes)
    with label_faults(figure) as faults:
        figure.draw_without_rendering()
    assert fault in " ".join(faults)


def test_the_labels_of_a_crowded_front_cover_no_marker_and_no_bar(tmp_path):
    costs = [28, 33, 36, 42, 53, 57, 68, 152]
    chances = [0.13, 0.22, 0.26, 0.4, 0.6, 0.645, 0.79, 1]
    figure, (ax,) = panels(1, "front", (6, 4.5))
    ax.errorbar(costs, chances, 0.02, fmt="o")
    for number, point in enumerate(zip(costs, chances, strict=True), 1):
        label_point(ax, str(number), point)
    figure.savefig(tmp_path / "front.png", dpi=figure.dpi)
    bars = [(x, y + dy) for x, y in zip(costs, chances, strict=True) for dy in (-0.02, 0, 0.02)]
    boxes = [Text.get_window_extent(text).padded(2) for text in ax.texts]
    assert [box.count_contains(ax.transData.transform(bars)) for box in boxes] == [0] * len(costs)
