"""The `constrained=` argument."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import GetAttrKey, keystr

from .leaves import Flattened


def leaf_constraints(constrained: Any, point: Any, name: str) -> tuple:
    """Return True, False or `Flattened()` for each leaf of a point."""
    if constrained is None:
        return (True,) * len(jax.tree.leaves(point))
    # A mask shaped like an Equinox model is callable too, but its leaves are not.
    is_function = callable(constrained) and all(map(callable, jax.tree.leaves(constrained)))
    if is_function and constrained is not Flattened:
        constrained = constrained(point)
    for path, mark in jax.tree.leaves_with_path(constrained):
        if not isinstance(mark, bool | np.bool_ | Flattened):
            raise TypeError(
                f"constrained{keystr(path)} must be True, False or stiefax.Flattened(), "
                f"but it is {mark!r}."
            )
    try:
        marks = jax.tree.leaves(jax.tree.broadcast(constrained, point))
    except (ValueError, TypeError):
        marks = _match_by_name(constrained, point, name)
    return tuple(mark if isinstance(mark, Flattened) else bool(mark) for mark in marks)


def _match_by_name(constrained: Any, point: Any, name: str) -> list:
    """Match a mask whose containers are of other types, such as plain dicts for a Flax model."""
    marks = {_names(path): mark for path, mark in jax.tree.leaves_with_path(constrained)}
    paths = [path for path, _ in jax.tree.leaves_with_path(point)]
    owners = [next((key for key in marks if _names(x)[: len(key)] == key), None) for x in paths]
    unmarked = [name + keystr(x) for x, key in zip(paths, owners, strict=True) if key is None]
    unknown = [
        name + keystr(path)
        for path, _ in jax.tree.leaves_with_path(constrained)
        if _names(path) not in owners
    ]
    if unmarked or unknown:
        details = [f"it says nothing of {', '.join(unmarked[:5])}"] if unmarked else []
        details += [f"there is no {', '.join(unknown[:5])}"] if unknown else []
        raise ValueError(
            f"`constrained` does not match the structure of {name}: {'; '.join(details)}. Give "
            "True, False or stiefax.Flattened() for each leaf or subtree, or a function from "
            f"{name} to such a tree."
        ) from None
    return [marks[key] for key in owners if key is not None]


def _names(path: tuple) -> tuple[str, ...]:
    boxed = path[-1:] == (GetAttrKey("value"),)  # the array inside a Flax variable
    return tuple(keystr((key,), simple=True) for key in path[: len(path) - boxed])
