"""Runs methods that are written as generators: they yield requests, and are sent the replies."""

from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

Found = TypeVar("Found")
# It yields questions, is sent their answers, and returns what it has found.
Coroutine: TypeAlias = Generator[Any, Any, Found]


def run_coroutine(script: Coroutine[Found], answer: Callable[[Any], Any]) -> Found:
    """Run a script to its end."""
    reply = None
    while True:
        try:
            question = script.send(reply)
        except StopIteration as end:
            return end.value
        reply = answer(question)


def delegate_coroutine(
    script: Coroutine[Found], answer: Callable[[Any], Coroutine[Any]]
) -> Coroutine[Found]:
    """Run a script within another, where each answer takes questions of its own."""
    reply = None
    while True:
        try:
            question = script.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield from answer(question)
