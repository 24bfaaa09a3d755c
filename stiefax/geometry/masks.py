"""The `constrained=` argument."""

import dataclasses
import fnmatch
import re
from collections.abc import Callable, Mapping

import jax
import numpy as np
import optax
from jax.tree_util import GetAttrKey, keystr

from .._types import Mask, Point
from .layouts import Mark


def by_path(patterns: Mapping[str, bool | Mark]) -> Callable[[Point], Mask]:
    """Make a whole mask for `constrained=` from glob patterns on paths such as `layers/0/kernel`.

    Args:
        patterns: A mark for each pattern. The first match counts, and other leaves are free. A `*`
            also matches `/`. A pattern that matches nothing is an error, unless it may
            name leaves that optax has frozen or given to another optimiser.

    Returns:
        A function from a point to its marks.

    Example:
        >>> sx.by_path({"*kernel": True})({"dense": {"bias": 0.0, "kernel": 1.0}})
        {'dense': {'bias': False, 'kernel': True}}
    """
    if not isinstance(patterns, Mapping) or not all(isinstance(key, str) for key in patterns):
        raise TypeError(f'by_path takes a dict such as {{"*kernel": True}}, not {patterns!r}.')
    for pattern, mark in patterns.items():
        check_mark(f"The mark for {pattern!r}", mark)
    return _ByPath(tuple(patterns.items()))


@dataclasses.dataclass(frozen=True)
class _ByPath:
    patterns: tuple[tuple[str, bool | Mark], ...]

    def __call__(self, tree: Point) -> Mask:
        found, structure = jax.tree.flatten_with_path(tree)
        paths = [path_name(keys) for keys, _ in found]
        marks: dict[str, bool | Mark] = {}
        for pattern, mark in self.patterns:
            matches = [path for path in paths if fnmatch.fnmatchcase(path, pattern)]
            if not matches and not _may_name_hidden(pattern, tree):
                shown = ", ".join(paths[:8]) + ", ..." * (len(paths) > 8)
                raise ValueError(f"The pattern {pattern!r} matches no leaf. The paths are: {shown}")
            marks = dict.fromkeys(matches, mark) | marks
        return jax.tree.unflatten(structure, [marks.get(path, False) for path in paths])


def _hidden(tree: Point) -> list[tuple[str, ...]]:
    """Return the paths at which `optax.masked` or `optax.partition` has taken a subtree out."""
    found = jax.tree.leaves_with_path(tree, is_leaf=lambda x: isinstance(x, optax.MaskedNode))
    return [_names(keys) for keys, node in found if isinstance(node, optax.MaskedNode)]


def _may_name_hidden(pattern: str, tree: Point) -> bool:
    fixed = re.split(r"[*?[]", pattern + "/")[0]  # how each match begins
    folders = ["".join(f"{name}/" for name in names) for names in _hidden(tree)]
    return any(folder.startswith(fixed) or fixed.startswith(folder) for folder in folders)


def path_name(keys: tuple) -> str:
    return "/".join(_names(keys))


def check_mark(name: str, mark: object) -> None:
    if not isinstance(mark, bool | np.bool_ | Mark):
        raise TypeError(
            f"{name} must be True, False or stiefax.Flattened() or another mark, "
            f"but it is {mark!r}."
        )


def leaf_constraints(constrained: Mask, point: Point, name: str) -> tuple:
    """Return True, False or a mark for each leaf of a point."""
    if constrained is None:
        return (True,) * len(jax.tree.leaves(point))
    # A mask shaped like an Equinox model is callable too, but its leaves are not.
    is_function = callable(constrained) and all(map(callable, jax.tree.leaves(constrained)))
    if is_function and not (isinstance(constrained, type) and issubclass(constrained, Mark)):
        constrained = constrained(point)
    for path, mark in jax.tree.leaves_with_path(constrained):
        check_mark(f"constrained{keystr(path)}", mark)
    try:
        marks = jax.tree.leaves(jax.tree.broadcast(constrained, point))
    except (ValueError, TypeError):
        marks = _match_by_name(constrained, point, name)
    return tuple(mark if isinstance(mark, Mark) else bool(mark) for mark in marks)


def _match_by_name(constrained: Mask, point: Point, name: str) -> list:
    """Match a mask whose containers are of other types, such as plain dicts for a Flax model."""
    marks = {_names(path): mark for path, mark in jax.tree.leaves_with_path(constrained)}
    paths = [path for path, _ in jax.tree.leaves_with_path(point)]
    owners = [next((key for key in marks if _names(x)[: len(key)] == key), None) for x in paths]
    unmarked = [name + keystr(x) for x, key in zip(paths, owners, strict=True) if key is None]
    hidden = _hidden(point)
    unknown = [
        name + keystr(path)
        for path, _ in jax.tree.leaves_with_path(constrained)
        if _names(path) not in owners and not any(_names(path)[: len(x)] == x for x in hidden)
    ]
    if unmarked or unknown:
        details = [f"it says nothing of {', '.join(unmarked[:5])}"] if unmarked else []
        details += [f"there is no {', '.join(unknown[:5])}"] if unknown else []
        raise ValueError(
            f"`constrained` does not match the structure of {name}: {'; '.join(details)}. Give "
            "True, False or a mark for each leaf or subtree, or a function from "
            f"{name} to such a tree."
        ) from None
    return [marks[key] for key in owners if key is not None]


def _names(path: tuple) -> tuple[str, ...]:
    boxed = path[-1:] == (GetAttrKey("value"),)  # the array inside a Flax variable
    return tuple(keystr((key,), simple=True) for key in path[: len(path) - boxed])
