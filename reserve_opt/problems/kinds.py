"""The questions that a study file can name as its `kind`.

A name is only ever looked up here, so a study file cannot make us import anything but our own
questions and the entry points that are installed.
"""

import pkgutil
import warnings
from collections.abc import Iterator, MutableMapping
from importlib import metadata
from typing import TYPE_CHECKING

from reserve_opt.errors import InputError

if TYPE_CHECKING:
    from reserve_opt.problems.base import DesignProblem

ENTRY_POINTS = "reserve_opt.kinds"
FIRST_KIND = "cluster-sizes"

# By path, so that a study imports only the question that it asks.
BUILT_IN = {
    FIRST_KIND: "reserve_opt.releases.cluster_sizes:ClusterSizes",
    "release-shape": "reserve_opt.releases.release_shape:ReleaseShape",
    "reserve": "reserve_opt.reserves.problem:ReserveDesign",
    "reintroduction": "reserve_opt.reintroductions.problem:Reintroduction",
}


class Kinds(MutableMapping[str, "type[DesignProblem]"]):
    """Other packages' questions are imported once a name is not ours, or the kinds are listed."""

    def __init__(self) -> None:
        self._known: dict[str, str | type[DesignProblem]] = dict(BUILT_IN)
        self._packages: dict[str, dict[str, str]] = {}
        self._faults: dict[str, str] = {}
        self._has_searched = False

    def find(self, kind: object) -> "type[DesignProblem]":
        """The question of that name, or an error that says why there is none."""
        from reserve_opt.validation import choose  # It loads NumPy, which `--help` does without.

        if isinstance(kind, str) and kind not in self and kind in self._faults:
            raise InputError(f"{self._faults[kind]} Mend that package, or install it again.")
        return self[choose("kind", kind, self)]

    def find_or_plain(self, kind: str) -> "type[DesignProblem]":
        """Stored results can be shown and logged even after their question's package has gone."""
        from reserve_opt.problems.base import DesignProblem

        return self.get(kind, DesignProblem)

    def package_of(self, kind: str) -> dict[str, str]:
        """The name and version of the other package that brings this kind, if one does."""
        return self._packages.get(kind, {}) if kind in self else {}

    def name_of(self, question: type) -> str | None:
        """The kind of this very class, if it is ours or has been looked up."""
        path = f"{question.__module__}:{question.__qualname__}"
        return next(
            (kind for kind, known in self._known.items() if known in (path, question)), None
        )

    def __getitem__(self, kind: str) -> "type[DesignProblem]":
        if kind not in self._known:
            self._add_plugins()
        question = self._known[kind]
        return pkgutil.resolve_name(question) if isinstance(question, str) else question

    def __setitem__(self, kind: str, question: "type[DesignProblem]") -> None:
        self._known[kind] = question

    def __delitem__(self, kind: str) -> None:
        del self._known[kind]

    def __iter__(self) -> Iterator[str]:
        self._add_plugins()
        return iter(self._known)

    def __len__(self) -> int:
        self._add_plugins()
        return len(self._known)

    def copy(self) -> dict[str, "type[DesignProblem]"]:
        return dict(self)

    def _add_plugins(self) -> None:
        if self._has_searched:
            return
        self._has_searched = True  # First, since a plugin may look up a kind as it is imported.
        entries = sorted(metadata.entry_points(group=ENTRY_POINTS), key=_package_name)
        for entry in entries:
            try:
                self._add_plugin(entry)
            except (Exception, SystemExit) as error:  # Another package's code can raise anything.
                self._faults[entry.name] = (
                    f'The kind "{entry.name}" of the package {_package_name(entry)} '
                    f"({entry.value}) cannot be used: {type(error).__name__}: {error}."
                )
        for fault in self._faults.values():
            warnings.warn(fault, RuntimeWarning, stacklevel=2)

    def _add_plugin(self, entry: metadata.EntryPoint) -> None:
        from reserve_opt.problems.base import DesignProblem

        if entry.name in self._known:
            raise ValueError("another question has that name")
        question = entry.load()
        if not (isinstance(question, type) and issubclass(question, DesignProblem)):
            raise TypeError("it is not a subclass of reserve_opt.DesignProblem")
        self._known[entry.name] = question
        if entry.dist:
            self._packages[entry.name] = {entry.dist.name: entry.dist.version}


def _package_name(entry: metadata.EntryPoint) -> str:
    return entry.dist.name if entry.dist else "?"


KINDS = Kinds()
