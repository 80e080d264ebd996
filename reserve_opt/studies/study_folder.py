"""The results folder of a run, a comparison or a sweep, and the options under which it is filled.

`create_folder` saves the study, copies of its inputs and a manifest, which is all that `resume`
needs. `executing` turns the caller's options into a deadline, a stop signal and Dask workers.
`StudyFolder` joins the two, and gives each search its checkpoint file.
"""

import contextlib
import os
import shutil
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self, TypedDict, TypeVar

from filelock import FileLock, Timeout
from pydantic import model_validator

from reserve_opt.backends.auto import Choices, recording
from reserve_opt.errors import InputError
from reserve_opt.files import without_password
from reserve_opt.problems.kinds import KINDS
from reserve_opt.problems.memory import run_here
from reserve_opt.problems.solution import Progress, no_progress
from reserve_opt.results import manifest as manifests
from reserve_opt.results.folders import STUDY, claim_directory, read_choices, write_choices
from reserve_opt.results.manifest import (
    Manifest,
    check_readings,
    fingerprints,
    relative_path,
    write_manifest,
)
from reserve_opt.results.records import versions
from reserve_opt.studies.cluster.driver import Workers, connect
from reserve_opt.studies.search.control import SearchControl, Stopped, deferred_signals
from reserve_opt.studies.study_file import SavedStudy, Study, reload_study, saved_inputs
from reserve_opt.toml_text import read_toml
from reserve_opt.tracking import store
from reserve_opt.tracking.logger import StudyLogger
from reserve_opt.validation import Count, Parameters, Positive

Key = TypeVar("Key")
Outcome = TypeVar("Outcome")


class Options(TypedDict, total=False):
    """How a study is carried out. None of this changes its result."""

    tracking: bool
    time_limit: float | None
    workers: int | None
    scheduler: str | None
    stop: threading.Event | None
    progress: Progress


class _CheckedOptions(Parameters):
    tracking: bool = True
    time_limit: Positive | None = None
    workers: Count | None = None
    scheduler: str | None = None
    stop: threading.Event | None = None
    progress: Progress = no_progress

    @model_validator(mode="after")
    def _one_cluster(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("workers starts a cluster and scheduler joins one: give only one.")
        return self


@dataclass
class Execution:
    """The options of one call of `run_study`, `compare`, `sweep` or `resume`, in force."""

    tracking: bool
    progress: Progress
    workers: Workers | None
    _stop: threading.Event
    _deadline: float

    def must_stop(self, is_new_work: bool = True) -> bool:
        """Whether a stop was asked for, or the time is up.

        The time limit spares a search that is replaying steps from before its checkpoint.
        Otherwise a study with a short limit would never advance, however often it was resumed.
        """
        return self._stop.is_set() or (is_new_work and time.monotonic() > self._deadline)


@contextlib.contextmanager
def executing(options: Options) -> Iterator[Execution]:
    """Check the options, and for the `with` block defer signals and connect to any workers."""
    chosen = _CheckedOptions(**options)
    deadline = time.monotonic() + (chosen.time_limit or float("inf"))
    with contextlib.ExitStack() as stack:
        stop = chosen.stop or stack.enter_context(deferred_signals())
        execution = Execution(chosen.tracking, chosen.progress, None, stop, deadline)
        if chosen.workers or chosen.scheduler:
            chosen.progress("Connecting to the workers", 0, None)
            cluster = connect(chosen.workers, chosen.scheduler, execution.must_stop)
            execution.workers = stack.enter_context(cluster)
        yield execution


def create_folder(
    execution: Execution,
    command: Literal["run", "compare", "sweep"],
    study: SavedStudy,
    out: str | os.PathLike[str] | None,
    arguments: Mapping[str, Any],
    parts: Mapping[str, SavedStudy] | None = None,
) -> "StudyFolder":
    """Claim a folder, and save in it all that is needed to resume.

    `arguments` are the command's own, which the manifest keeps. `parts` are the points of a sweep
    or the problems of a comparison, by the names of their subfolders.
    """
    name = study.name if command == "run" else f"{study.name} {command}"
    written: dict[Path, Path] = {}
    directory = claim_directory(out, name, study.resolved, study.copies, written)
    for folder, part in (parts or {}).items():
        claim_directory(directory / folder, "", part.resolved, part.copies, written)
    studies = {"": study, **(parts or {})}
    _check_copies(directory, studies)
    inputs = [path for path in directory.rglob("*") if path.is_file()]
    uri = store.chosen_uri()
    kinds = {each.resolved["problem"]["kind"] for each in studies.values() if each.source}
    packages = dict(item for kind in sorted(kinds) for item in KINDS.package_of(kind).items())
    manifest = Manifest(
        command=command,
        arguments=arguments,
        key=uuid.uuid4().hex,
        store=relative_path(store.FOLDER, directory) if execution.tracking else None,
        tracking_uri=without_password(uri) if uri and execution.tracking else None,
        versions=versions() | packages,
        copies=fingerprints(directory, [directory / STUDY], inputs),
        originals=fingerprints(
            directory, filter(None, (s.source for s in studies.values())), written
        ),
        readings={part: dict(each.readings) for part, each in studies.items() if each.readings},
    )
    earlier = [item for each in studies.values() for item in each.backend_choices.items()]
    write_choices(directory / STUDY, dict(earlier))
    write_manifest(directory, manifest)
    return StudyFolder(directory, manifest, execution)


def _check_copies(directory: Path, studies: Mapping[str, SavedStudy]) -> None:
    """Check that the copies of the input files read as the originals did, or empty the folder.

    Parts with the same inputs are checked once.
    """
    distinct = {tuple(each.readings.items()): part for part, each in studies.items()}
    remedy = "Wait until no program is writing them, or save each layer as a plain GeoTIFF."
    try:
        for part in (part for readings, part in distinct.items() if readings):
            again = saved_inputs(directory / part / STUDY).readings
            check_readings(studies[part].readings, again, remedy)
    except InputError:
        for path in directory.iterdir():  # It was empty before.
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
        raise


class StudyFolder:
    """A results folder that this process is working in. `tracking` is None if it is off."""

    def __init__(self, directory: Path, manifest: Manifest, execution: Execution) -> None:
        self.directory = directory
        self.manifest = manifest
        self.arguments = manifest.arguments
        self.execution = execution
        self.progress = execution.progress
        self.tracking = self._open_tracking() if execution.tracking else None

    def load_study(self, part: str = "") -> Study:
        """Load the saved study, or a part's. Its files must read as they did at the start."""
        study = reload_study(self.directory / part / STUDY)
        if first := self.manifest.readings.get(part):
            remedy = "Use the versions of the GIS libraries with which it began, or start anew."
            check_readings(first, study.readings, remedy)
        return study

    def checkpoint(self, part: str) -> Path:
        return self.directory / manifests.FOLDER / f"{part}.zip"

    def search_control(self, part: str) -> SearchControl:
        """Return the control of a search in this process. Any workers run its simulations."""
        workers = self.execution.workers
        runner = workers.simulate if workers else run_here
        return SearchControl(self.checkpoint(part), self.execution.must_stop, runner)

    def run_parts(
        self, tasks: Iterable[tuple[Key, str, Callable[[SearchControl], Outcome]]]
    ) -> Iterator[tuple[Key, Outcome]]:
        """Run independent searches, here or on the workers, until they end or must stop.

        A task is a key, the name of its checkpoint and a function. Each outcome comes with its key.
        """
        with contextlib.suppress(Stopped):
            if workers := self.execution.workers:
                placed = ((key, self.checkpoint(part), task) for key, part, task in tasks)
                yield from workers.run_tasks(placed, self.manifest.key)
                return
            for key, part, task in tasks:
                yield key, task(self.search_control(part))
                if self.execution.must_stop():
                    return

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep other processes out, record the choices of back end, and tell MLflow of the run."""
        with (
            locked(self.directory),
            recording(Choices(read_choices(self.directory / STUDY), self._save_choices)),
        ):
            if self.tracking:
                self.tracking.begin()
            try:
                yield
            except BaseException as error:
                if self.tracking:
                    self.tracking.abort("FAILED" if isinstance(error, Exception) else "KILLED")
                raise

    def _save_choices(self, choices: Mapping[str, str]) -> None:
        """Save the choices of back end beside each study. A sweep's points save their own."""
        parts = self.directory.glob(f"*/{STUDY}") if self.manifest.command == "compare" else ()
        for study in (self.directory / STUDY, *(p for p in parts if not p.parent.is_symlink())):
            write_choices(study, choices)

    def _open_tracking(self) -> StudyLogger:
        manifest = self.manifest
        uri = store.chosen_uri()
        if manifest.tracking_uri and not uri:
            warnings.warn(
                f"The study began with MLFLOW_TRACKING_URI = {manifest.tracking_uri}, which is not "
                "set now. To log it there, set it and use reserve-opt log.",
                RuntimeWarning,
                stacklevel=2,
            )
        # Log to the store in which the study began, even from another working directory.
        folder = self.directory.resolve() / (manifest.store or "")
        folder = folder.resolve() if manifest.store and folder.is_dir() else store.FOLDER
        study = read_toml(self.directory / STUDY)
        swept = list(self.arguments.get("grid", ()))
        return StudyLogger(manifest.command, study, manifest.key, self.directory, folder, swept)


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Hold the folder's file lock, or raise if another process has it."""
    lock = FileLock(directory / manifests.FOLDER / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another process is at work in {directory}. Let it finish, or stop it first."
        ) from None
    except (NotImplementedError, OSError):  # Some network file systems have no locks.
        pass
    try:
        yield
    finally:
        lock.release()
