"""The registry of the questions that a study file can name as its `kind`.

It holds the built-in questions, and those that other packages declare as entry points. A name from
a study file is only ever looked up here, so the file cannot cause any other code to be imported.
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
    """Maps a kind to its class. Plugins load when a name is not built in, or all are listed."""

    def __init__(self) -> None:
        self._known: dict[str, str | type[DesignProblem]] = dict(BUILT_IN)
        self._packages: dict[str, dict[str, str]] = {}
        self._errors: dict[str, str] = {}
        self._has_loaded_plugins = False

    def find(self, kind: object) -> "type[DesignProblem]":
        """Return the question of that name, or raise an `InputError` that says why not."""
        from reserve_opt.validation import choose  # It loads NumPy, which `--help` does without.

        if isinstance(kind, str) and kind not in self and kind in self._errors:
            raise InputError(f"{self._errors[kind]} Mend that package, or install it again.")
        return self[choose("kind", kind, self)]

    def find_or_plain(self, kind: str) -> "type[DesignProblem]":
        """Return the question, or `DesignProblem` to show results whose plugin has gone."""
        from reserve_opt.problems.base import DesignProblem

        return self.get(kind, DesignProblem)

    def package_of(self, kind: str) -> dict[str, str]:
        """Return {name: version} of the plugin that brings this kind, or else {}."""
        return self._packages.get(kind, {}) if kind in self else {}

    def name_of(self, question: type) -> str | None:
        """Return the kind of exactly this class, if it is built in or has been loaded."""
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
        if self._has_loaded_plugins:
            return
        self._has_loaded_plugins = True  # Set first: a plugin may look up a kind as it is imported.
        entries = sorted(metadata.entry_points(group=ENTRY_POINTS), key=_package_name)
        for entry in entries:
            try:
                self._add_plugin(entry)
            except (Exception, SystemExit) as error:  # Another package's code can raise anything.
                self._errors[entry.name] = (
                    f'The kind "{entry.name}" of the package {_package_name(entry)} '
                    f"({entry.value}) cannot be used: {type(error).__name__}: {error}."
                )
        for fault in self._errors.values():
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
