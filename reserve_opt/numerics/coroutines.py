"""Drives numerical methods that are written as generators (reverse communication).

Such a method yields a request, such as the points at which it needs a function, and is sent the
reply. The caller thus decides how requests are simulated, counted and interrupted.
"""

from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

Result = TypeVar("Result")
Coroutine: TypeAlias = Generator[Any, Any, Result]


def run_coroutine(coroutine: Coroutine[Result], answer: Callable[[Any], Any]) -> Result:
    """Reply to each request with `answer(request)`, and return the coroutine's result."""
    reply = None
    while True:
        try:
            request = coroutine.send(reply)
        except StopIteration as end:
            return end.value
        reply = answer(request)


def delegate_coroutine(
    coroutine: Coroutine[Result], answer: Callable[[Any], Coroutine[Any]]
) -> Coroutine[Result]:
    """Do as `run_coroutine` does, where `answer` is a coroutine whose requests are passed on."""
    reply = None
    while True:
        try:
            request = coroutine.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield from answer(request)
