"""Finds which class of a question's ancestry has written a hook."""


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "reserve_opt"


def authors(question: type, hook: str) -> tuple[type, ...]:
    """The classes that define the hook, with the one in force first."""
    return tuple(kind for kind in question.__mro__ if hook in vars(kind))


def users_hook(question: type, hook: str) -> str | None:
    """The hook's full name, such as "Fee.score", unless the one in force is this package's."""
    author = authors(question, hook)[0]
    return None if is_ours(author) else f"{author.__name__}.{hook}"


def replaced_score(question: type, hook: str) -> type | None:
    """The class whose `score` this hook was written for, if a subclass has since overridden it."""
    scorers = authors(question, "score")[:-1]  # The last is the stub in `DesignProblem`.
    if len(scorers) < 2:
        return None
    place = question.__mro__.index
    written_at = place(authors(question, hook)[0])
    older = [kind for kind in scorers if place(kind) >= written_at]
    return older[0] if 0 < len(older) < len(scorers) else None


def score_without_careful_version(question: type) -> type | None:
    """The user's class whose `score` is meant by `super().score_carefully`, if there is one.

    A class that has both hooks makes its change in each, so its `score` must not count twice.
    """
    found = None
    for kind in (kind for kind in reversed(question.__mro__) if not is_ours(kind)):
        if "score_carefully" in vars(kind):
            break
        if "score" in vars(kind):
            found = kind
    return found
