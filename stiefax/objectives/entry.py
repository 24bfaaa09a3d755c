"""What every public function of a cost and a point does first and last."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np

from .._types import PyTree
from ..geometry.leaves import is_typed_array
from ..tracing.callbacks import original_exceptions
from ..tracing.compiling import is_direct
from .external import External

F = TypeVar("F", bound=Callable)


def takes_cost(function: F) -> F:
    """Give a direct call with an external cost the precision of its start, and NumPy results."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def wrapped(*args: PyTree, **options: PyTree) -> PyTree:
        if unknown := options.keys() - names:
            known = ", ".join(names[2:])
            raise TypeError(f"Unknown option {min(unknown)}. The options are {known}.")
        with original_exceptions():
            cost, point = (args[i] if i < len(args) else options.get(names[i]) for i in range(2))
            if not (isinstance(cost, External) and is_direct((args, options))):
                return function(*args, **options)
            is_double = any(map(_is_double, jax.tree.leaves(point, is_leaf=is_typed_array)))
            with jax.enable_x64(True) if is_double else contextlib.nullcontext():
                callback = options.get("callback")
                if callable(callback):
                    options["callback"] = lambda result: callback(_in_numpy(result))
                try:
                    return _in_numpy(function(*args, **options))
                except KeyboardInterrupt as interrupt:
                    vars(interrupt).update(_in_numpy(vars(interrupt)))
                    raise

    return cast(F, wrapped)


def _is_double(leaf: object) -> bool:
    """Integers and Python's numbers count too, as NumPy computes with them in float64."""
    return not str(getattr(leaf, "dtype", "")).endswith(("float16", "float32", "complex64"))


def _in_numpy(tree: PyTree) -> PyTree:
    def convert(x: object) -> object:
        if isinstance(x, jax.Array):
            return np.array(x)[()]
        if hasattr(x, "__dataclass_fields__") and not isinstance(x, type):  # a table
            copy = object.__new__(type(x))
            vars(copy).update(_in_numpy(vars(x)))
            return copy
        return x

    return jax.tree.map(convert, tree)
