"""A stopped comparison of Python objects goes on in later versions, with the same objects alone."""

import json
import sys
import tarfile
from importlib import metadata
from pathlib import Path

import pytest

import reserve_opt as ro
from reserve_opt.studies.compare import comparison, conclusion
from reserve_opt.studies.objects import algorithm_table, fingerprint
from tests.fixtures import make_objects as made
from tests.studies.breaking import untimed
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.* was begun by version 0.2.0")


@pytest.fixture(params=[2, 3])
def stored(request, folder):
    with tarfile.open(ROOT / f"tests/fixtures/format-{request.param}-objects.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    versions = json.loads(Path("users/checkpoint/manifest.json").read_text())["versions"]
    is_same_python = versions["python"].startswith("{}.{}.".format(*sys.version_info))
    if not is_same_python or versions["pymoo"] != metadata.version("pymoo"):
        pytest.skip("The hashes cover bytecode, and the attributes of pymoo's classes.")


@pytest.fixture
def reopen(stored, monkeypatch):
    """Call `compare` on a stored folder with some objects replaced, and make no runs."""
    monkeypatch.setattr(comparison, "complete", lambda *_: None)

    objects = {"ours": made.our_objects(), "users": made.users_objects()}

    def call(out, **changes):
        given = ({k: changes.get(k, v) for k, v in each.items()} for each in objects[out])
        made.compare(*given, out=out)

    return call


def tampered():
    algorithm = ro.NSGA2()
    algorithm.mating.crossover.prob = 0.1
    return algorithm


@pytest.mark.slow
def test_the_same_objects_are_accepted_and_no_others(reopen):
    reopen("ours")
    reopen("users")
    for out, label, other in [
        ("ours", "reserve", made.reserve(contiguous=False)),
        ("ours", "reserve", made.reserve(made.LAYER[::-1] / 10)),
        ("ours", "animals", made.reintroduction(replicates=100, loss=0.1)),
        ("ours", "animals", made.reintroduction(made.LAYER[::-1], replicates=100)),
        ("ours", "annealing", ro.SimulatedAnnealing()),
        ("ours", "annealing", ro.SimulatedAnnealing(chains=2, move=lambda x, random: x)),
        ("ours", "racing", made.algorithm_class("site-search")()),
        ("ours", "nsga2", tampered()),
        ("ours", "sampler", made.AnnealingSampler(cooling_trials=9, chains=2)),
        ("users", "box", made.Nearest(ro.Box([0, 0], [1, 2], start=[0.5, 0.5]))),
        ("users", "subsets", made.Nearest(ro.Subsets([[0, 0], [0, 1], [5, 1]], 2))),
        ("users", "subclass", made.Taxed(made.MODEL, tax=0.2)),
        ("users", "subclass", made.Taxed(made.MODEL, loss=0.2)),
        ("users", "subclass", ro.ClusterSizes(made.MODEL)),
    ]:
        with pytest.raises(ro.InputError, match=f"the code of {label}"):
            reopen(out, **{label: other})


@pytest.mark.slow
def test_it_ends_as_an_unbroken_comparison(stored, monkeypatch):
    monkeypatch.setattr(conclusion, "write_report", lambda *_: None)
    resumed, whole = (made.compare(*made.users_objects(), out=out) for out in ("users", "whole"))
    assert untimed(resumed.runs) == untimed(whole.runs)


def test_a_subclass_counts_by_our_arguments_and_its_own_attributes():
    class Warm(ro.SimulatedAnnealing):
        def __init__(self, boost, **settings):
            super().__init__(**settings)
            self._boost = boost

    class Reported(ro.Reintroduction):
        pass

    def marks(thing):
        return fingerprint(thing), algorithm_table(thing)

    def problem(**settings):
        return made.reintroduction(kind=Reported, **settings)

    changed_inside = Warm(1)
    del changed_inside.found
    assert marks(changed_inside) == marks(Warm(1))
    assert len({fingerprint(each) for each in (Warm(1), Warm(2), Warm(1, chains=3))}) == 3

    changed_inside, labelled = problem(), problem()
    del changed_inside.space
    labelled.region = "north"
    assert fingerprint(changed_inside) == fingerprint(problem())
    others = (problem(), problem(sites=2), problem(capacity=2 * made.LAYER), labelled)
    assert len(set(map(fingerprint, others))) == 4
