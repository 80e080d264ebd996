"""The forecast from short trials, on back ends whose true times are known."""

import numpy as np
import pytest

from reserve_opt.backends import auto
from reserve_opt.backends.auto import Forecast, Workload, is_cuda_faster


class Race:
    """Each back end has costs for a call and for a period, and designs that it does at once."""

    def __init__(self, monkeypatch, count, periods, cpu, cuda):
        self.now = 0.0
        monkeypatch.setattr(auto, "perf_counter", lambda: self.now)
        workload = Workload("toy", count, periods, lambda places, n: (len(places), n), 1, 1)
        self.true = [self.seconds(costs, count, periods) for costs in (cpu, cuda)]
        forecasts = [Forecast(self.backend(each), workload, count, each[2]) for each in (cpu, cuda)]
        self.takes_cuda = is_cuda_faster(*forecasts, periods)

    def seconds(self, costs, count, periods):
        fixed, each, at_once = costs
        return fixed + each * periods * max(count / at_once, 1)

    def backend(self, costs):
        def run(count, periods):
            self.now += self.seconds(costs, count, periods)

        return run


def test_it_never_takes_the_slower_card_and_seldom_misses_a_far_faster_one(monkeypatch):
    random = np.random.default_rng(1)
    gains = []
    for _ in range(2000):
        count, periods = (int(10 ** random.uniform(0, 4)) for _ in range(2))
        each = 10 ** random.uniform(-6, -2)
        cpu = (0, each, 2 ** random.integers(0, 7))
        cuda = (10 ** random.uniform(-4, -2), each * 10 ** random.uniform(-1, 2), 512)
        race = Race(monkeypatch, count, periods, cpu, cuda)
        on_cpu, on_cuda = race.true
        assert on_cuda < on_cpu or not race.takes_cuda
        if on_cuda < on_cpu / 2:
            gains.append(race.takes_cuda)
    assert len(gains) > 200
    assert np.mean(gains) > 0.95


@pytest.mark.parametrize("slowness", [0.01, 0.5, 2, 100])
def test_a_batch_of_minutes_is_timed_in_a_moment(monkeypatch, slowness):
    race = Race(monkeypatch, 4, 100_000, (0, 1e-3, 4), (0.001, 1e-3 * slowness, 100))
    assert race.takes_cuda == (slowness < 1)
    assert race.now < 0.01 * race.true[0]


def test_a_cost_for_the_call_is_not_taken_for_one_of_each_period(monkeypatch):
    assert Race(monkeypatch, 1, 10_000, (0, 1e-3, 1), (0.5, 1e-4, 1)).takes_cuda
