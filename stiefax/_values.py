"""Small immutable values that are pytrees, and the checks on the options they hold."""

import dataclasses
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar, dataclass_transform

import jax
import numpy as np

from ._types import PyTree

T = TypeVar("T")


def static(**options: PyTree) -> PyTree:
    """Declare a field that is part of the compiled program instead of an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def value_class(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips `__post_init__`.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in data]

    def flatten(value: T) -> tuple[list, tuple]:
        return [getattr(value, n) for n in data], tuple([getattr(value, n) for n in fixed])

    def flatten_with_keys(value: T) -> tuple[list, tuple]:
        children, constants = flatten(value)
        return list(zip(keys, children, strict=True)), constants

    def unflatten(constants: tuple, children: Iterable) -> T:
        value = object.__new__(cls)
        value.__dict__.update(zip(fixed + data, (*constants, *children), strict=True))
        return value

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def is_traced(tree: PyTree) -> bool:
    """Tell whether any leaf is hidden by a JAX transformation, so that it cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(dtype: np.dtype) -> bool:
    return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def with_key_dtype(data: PyTree, dtype: np.dtype | None) -> PyTree:
    """Undo `jax.random.key_data`, if the dtype is that of a key."""
    if dtype is None or not is_key(dtype):
        return data
    return jax.random.wrap_key_data(data, dtype=dtype)  # type: ignore[arg-type]


def check_number(name: str, value: PyTree, wanted: str, holds: Callable[[float], bool]) -> None:
    """Raise unless `value` is a finite real number for which `holds` is true, or is traced."""
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        if is_traced(value):
            return
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, but it is {value!r}.")
    if not (math.isfinite(value) and holds(float(value))):
        raise ValueError(f"{name} must be {wanted}, but it is {value!r}.")


def check_count(name: str, value: PyTree, least: int) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    wanted = f"an integer of at least {least}"
    check_number(name, value, wanted, lambda x: x >= least and x.is_integer())


def check_instance(name: str, value: object, kind: type, example: str) -> None:
    """Raise unless `value` is an instance of `kind`, with a hint if it is the class itself."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"{name} is the class {value.__name__}, not an instance. "
            f"Add parentheses: {name}=stiefax.{value.__name__}()."
        )
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a value such as stiefax.{example}, but it is {value!r}.")


def warn(message: str) -> None:
    """Warn at the caller's line, however deep inside the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("stiefax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
