"""Finds which class in a question's method resolution order has written a hook.

A hook that was written for one `score` says nothing about a subclass's other `score`. These
functions tell where that has happened, so that no search or report relies on such a hook.
"""


class Transparent:
    """The base of mixins that wrap hooks only to count calls. They do not count as overrides."""


def is_ours(kind: type) -> bool:
    """Whether the class belongs to this package."""
    return kind.__module__.partition(".")[0] == "reserve_opt"


def authors(question: type, hook: str) -> tuple[type, ...]:
    """Return the classes that define the hook, starting with the one that is in force."""
    defining = (kind for kind in question.__mro__ if hook in vars(kind))
    return tuple(kind for kind in defining if not issubclass(kind, Transparent))


def users_hook(question: type, hook: str) -> str | None:
    """Return the hook's full name, such as "Fee.score", or None if ours is in force."""
    author = authors(question, hook)[0]
    return None if is_ours(author) else f"{author.__name__}.{hook}"


def replaced_score(question: type, hook: str) -> type | None:
    """Return the class whose `score` this hook was written for, if that is now overridden."""
    scorers = authors(question, "score")[:-1]  # The last is the stub in `DesignProblem`.
    if len(scorers) < 2 or not (writers := authors(question, hook)):
        return None
    place = question.__mro__.index
    older = [kind for kind in scorers if place(kind) >= place(writers[0])]
    return older[0] if 0 < len(older) < len(scorers) else None


def score_without_careful_version(question: type) -> type | None:
    """Return the user's class whose `score` answers `super().score_carefully`, if there is one.

    A class that has both hooks makes its change in each, so its `score` must not be applied again.
    """
    found = None
    for kind in (kind for kind in reversed(question.__mro__) if not is_ours(kind)):
        if "score_carefully" in vars(kind):
            break
        if "score" in vars(kind):
            found = kind
    return found
