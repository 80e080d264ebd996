"""Ways to break a study off."""

import contextlib
import itertools
import json
import multiprocessing
import os
import signal
import threading
import zipfile
from pathlib import Path

import pytest

from reserve_opt.problems.memory import Memory
from reserve_opt.studies import outputs
from reserve_opt.studies.search import control, loop

# Where a process dies: after a simulation, with a checkpoint half written, or between the two
# renames that put one in place.
MOMENTS = ("simulating", "writing", "renaming")


def save_eagerly(monkeypatch, marks=0.0):
    """A checkpoint at every chance, and no plots, which these tests do not look at."""
    monkeypatch.setattr(control, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(control, "_SAVING_SHARE", float("inf"))
    monkeypatch.setattr(loop, "SECONDS_BETWEEN_RESTART_POINTS", marks)
    monkeypatch.setattr(outputs, "write_plots", lambda *_: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)


def killed(work, moment, count):
    """Do the work in a child that gets SIGKILL at the `count`th such moment."""
    child = multiprocessing.get_context("fork").Process(target=_die_in, args=(work, moment, count))
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL


def _die_in(work, moment, count):
    passed, look_up, rename = itertools.count(1), Memory.look_up, Path.replace

    def looking_up(*arguments):
        rows = look_up(*arguments)
        if moment == "simulating" and next(passed) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return rows

    def syncing(file):
        if moment == "writing" and next(passed) == count:
            os.ftruncate(file, os.fstat(file).st_size // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    def renaming(path, target):
        rename(path, target)
        if moment == "renaming" and ".previous" in target.name and next(passed) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    patch = pytest.MonkeyPatch()
    patch.setattr(Memory, "look_up", looking_up)
    patch.setattr(os, "fsync", syncing)
    patch.setattr(Path, "replace", renaming)
    work()


def stop_after(reports, phases=("Searching", "Resuming", "Comparing", "Sweeping")):
    """Options that stop a study at that report of its progress."""
    stop, heard = threading.Event(), itertools.count(1)

    def progress(phase, *_):
        if phase.startswith(phases) and next(heard) >= reports:
            stop.set()

    return {"stop": stop, "progress": progress}


class OnceUnderWay(threading.Event):
    """A stop that waits until each search has saved some evaluations, however slow its worker."""

    def __init__(self, directory, searches):
        super().__init__()
        self.directory, self.searches, self.under_way = directory, searches, set()

    def is_set(self):
        for path in self.directory.glob("checkpoint/*.zip"):
            # A worker may be replacing the file, and `read_checkpoint` would take that for damage.
            with contextlib.suppress(FileNotFoundError), zipfile.ZipFile(path) as archive:
                if json.loads(archive.read("state.json"))["recorder"]["evaluations"]:
                    self.under_way.add(path.name.replace(".previous", ""))
        return len(self.under_way) == self.searches


def untimed(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


def essence(result):
    """All of a result that does not depend on the clock or the folder."""
    varying = ("seconds", "directory", "mlflow_run_id")
    data = {key: value for key, value in result.to_dict().items() if key not in varying}
    return data | {"convergence": untimed(result.convergence)}
