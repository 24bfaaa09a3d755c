"""`lax.scan` in its released form, whatever `jax_scan3` is set to.

The form that this setting previews in JAX 0.12 ignores `reverse`, and has no rule for `vmap` or
for a gradient. The setting is global, so it is off for as long as any thread traces such a loop.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

import jax
from jax import lax

from ._types import PyTree

_lock = threading.Lock()
_users = 0  # of the setting, while it is held off


@contextlib.contextmanager
def released_scan() -> Iterator[None]:
    global _users
    with _lock:
        if holds := bool(_users or getattr(jax.config, "jax_scan3", False)):
            _users += 1
            jax.config.update("jax_scan3", False)
    try:
        yield
    finally:
        with _lock:
            _users -= holds
            if holds and not _users:
                jax.config.update("jax_scan3", True)


def scan(step: Callable, carry: PyTree, rows: PyTree = None, **options: int) -> PyTree:
    with released_scan():
        return lax.scan(step, carry, rows, **options)  # type: ignore[arg-type]


def map_in_turn(function: Callable, rows: PyTree) -> PyTree:
    """Do as `lax.map`."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]
