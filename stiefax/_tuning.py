"""The one interface to `stiefax.cpu`, which speeds up a few named operations on a CPU."""

import contextlib
import contextvars
import functools
import importlib
import os
from collections.abc import Callable, Iterator
from typing import TypeVar, cast

import jax
import numpy as np

from ._devices import platform
from ._types import PyTree

NEWEST_TESTED = (0, 12)

F = TypeVar("F", bound=Callable)

_is_off = contextvars.ContextVar("is_off", default=False)


def tunable(plain: F) -> F:
    """Let `stiefax.cpu` replace a function for JAX arrays. The plain one defines the result."""

    @functools.wraps(plain)
    def either(*args: PyTree) -> PyTree:
        tuned = None if isinstance(args[0], np.ndarray) else tuned_versions().get(plain.__name__)
        return call_tuned(tuned, plain, *args)

    return cast(F, either)


def call_tuned(tuned: Callable | None, plain: Callable, *args: PyTree) -> PyTree:
    """A replacement that fails gives way to the plain function, unless `STIEFAX_TUNING` is 1."""
    if tuned is not None:
        try:
            return tuned(plain, *args)
        except Exception:
            if os.environ.get("STIEFAX_TUNING") == "1":
                raise
    return plain(*args)


def tuned_versions(even_if_off: bool = False) -> dict[str, Callable]:
    """Return the replacements by name. On the plain path there are none."""
    is_on = even_if_off or not _is_off.get()
    return _imported() if is_on and _is_wanted() and platform() == "cpu" else {}


@contextlib.contextmanager
def untuned() -> Iterator[None]:
    """Trace plainly a program that will be read, so that no decision depends on the tuning."""
    token = _is_off.set(True)
    try:
        yield
    finally:
        _is_off.reset(token)


def load() -> None:
    """Import the replacements with the package, so that the first solve does not wait for them."""
    if os.environ.get("STIEFAX_TUNING", "") in ("", "1") and _is_wanted():
        _imported()


def _is_wanted() -> bool:
    choice = os.environ.get("STIEFAX_TUNING", "")
    if choice not in ("", "0", "1"):
        raise ValueError(f"STIEFAX_TUNING must be 0, 1 or unset, but it is {choice!r}.")
    return choice == "1" if choice else jax.__version_info__[:2] <= NEWEST_TESTED


@functools.cache
def _imported() -> dict[str, Callable]:
    try:
        return importlib.import_module("stiefax.cpu").VERSIONS
    except (ImportError, AttributeError):  # the folder is gone, or a name that it needs from JAX
        return {}
