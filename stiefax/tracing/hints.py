"""What is read off a traced program rests on JAX's internals, and so is only a hint."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
D = TypeVar("D")


def hint(otherwise: D) -> Callable[[Callable[P, T]], Callable[P, T | D]]:
    """Decorate a function that reads a program, with the answer to give if the reading fails."""

    def decorate(read: Callable[P, T]) -> Callable[P, T | D]:
        @functools.wraps(read)
        def guarded(*args: P.args, **options: P.kwargs) -> T | D:
            try:
                return read(*args, **options)
            except Exception:  # a fault of the cost's own comes out when the cost is run
                return otherwise

        return guarded

    return decorate
