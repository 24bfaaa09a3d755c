"""Notice when something that a function reads from outside has changed.

`jax.jit` goes on using the first value of a global, a closed-over variable or an attribute. A
solver that did so would silently answer an old problem, so a trace is reused only while a snapshot
of these values still matches.
"""

import functools
import itertools
import types
import zlib
from collections.abc import Iterable, Set
from typing import Any

import jax
import numpy as np

_DEPTH = 5  # references followed from the function
_BUDGET = 1000  # values looked at


class _Same:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def snapshot(roots: Iterable[Any], ignored: Set[tuple] = frozenset()) -> dict[tuple, Any]:
    """Return a comparable stamp for each value within reach of `roots`, by its path."""
    stamps: dict[tuple, Any] = {}
    queue: list[tuple[tuple, Any]] = [((i,), root) for i, root in enumerate(roots)]
    seen = set()
    for path, value in itertools.islice(queue, _BUDGET):
        if path in ignored:
            continue
        if isinstance(value, int | float | complex | str | np.generic | None):
            stamps[path] = repr(value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            stamps[path] = (value.shape, value.dtype, zlib.crc32(np.ascontiguousarray(value).data))
        elif isinstance(value, jax.Array | types.ModuleType | type):
            stamps[path] = _Same(value)
        else:
            parts = _parts(value)
            stamps[path] = (_identity(value), len(parts))
            if len(path) <= _DEPTH and id(value) not in seen:
                seen.add(id(value))
                queue += [((*path, key), part) for key, part in itertools.islice(parts, _BUDGET)]
    return stamps


def _identity(value: Any) -> Any:
    """Stand in for an object without keeping it alive, where its parts say the rest."""
    if isinstance(value, types.FunctionType):
        return value.__code__
    has_parts = isinstance(value, dict | list | tuple) or hasattr(value, "__dict__")
    return type(value) if has_parts else _Same(value)


def _parts(value: Any) -> Any:
    """Return the named values that `value` holds or reads."""
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, list | tuple):
        return list(enumerate(value[:_BUDGET]))
    if isinstance(value, types.MethodType):
        return [("self", value.__self__), ("function", value.__func__)]
    if isinstance(value, functools.partial):
        return [("function", value.func), ("args", value.args), ("keywords", value.keywords)]
    if isinstance(value, types.FunctionType):
        return _variables(value)
    parts = list(getattr(value, "__dict__", {}).items())
    return [*parts, ("call", type(value).__call__)] if callable(value) else parts


def _variables(function: types.FunctionType) -> list[tuple[Any, Any]]:
    code, variables = function.__code__, []
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables.append((name, cell.cell_contents))
        except ValueError:  # not assigned yet
            continue
    if "site-packages" not in code.co_filename:  # a library's globals are not the user's data
        scope = function.__globals__
        variables += [(name, scope[name]) for name in _global_names(code) if name in scope]
    return variables + list(enumerate(function.__defaults__ or ()))


@functools.lru_cache(maxsize=256)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    nested = (_global_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return tuple(dict.fromkeys(itertools.chain(code.co_names, *nested)))
