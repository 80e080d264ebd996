"""The stand-in's clock, by which "auto" times the back ends."""

from reserve_opt.backends import auto
from tests.support import SIMULATORS


class Clock:
    """It moves only while a back end runs: by its cost for a call, and its cost for each design.

    At first `cuda` wins every batch. `calls` lists the back end and the size of each call.
    """

    def __init__(self, monkeypatch):
        self.now = 0.0
        self.costs = {"cpu": (0, 1), "cuda": (0, 0.1)}
        self.calls = []
        monkeypatch.setattr(auto, "perf_counter", lambda: self.now)
        for simulator in SIMULATORS.values():
            for backend in (simulator.cpu, simulator.cuda):
                monkeypatch.setattr(backend, "run", self._timed(simulator, backend))

    def give_cuda_batches_from(self, designs):
        self.costs = {"cpu": (0, 1), "cuda": (0.75 * designs, 0)}

    def _timed(self, simulator, backend):
        run = backend.run

        def timed(*arguments):
            designs = simulator.workload(*arguments).designs
            fixed, each = self.costs[backend.name]
            self.now += fixed + each * designs
            self.calls.append((backend.name, designs))
            return run(*arguments)

        return timed
