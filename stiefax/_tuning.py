"""The one interface to `stiefax.cpu`, which speeds up a few named operations on a CPU."""

import functools
import importlib
import os
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np

from ._devices import platform
from ._types import PyTree

NEWEST_TESTED = (0, 12)

F = TypeVar("F", bound=Callable)


def tunable(plain: F) -> F:
    """Let `stiefax.cpu` replace a function for JAX arrays. The plain one defines the result."""

    @functools.wraps(plain)
    def either(*args: PyTree) -> PyTree:
        tuned = None if isinstance(args[0], np.ndarray) else tuned_versions().get(plain.__name__)
        return plain(*args) if tuned is None else tuned(plain, *args)

    return cast(F, either)


def tuned_versions() -> dict[str, Callable]:
    """Return the replacements by name. On the plain path there are none."""
    return _imported() if _is_wanted() and platform() == "cpu" else {}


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
