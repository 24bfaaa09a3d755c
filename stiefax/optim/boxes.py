"""Flax wraps a partitioned parameter in a box that names its axes. A moment needs its own names."""

from collections.abc import Iterator

import jax

from .._types import PyTree

# NNX's names for the sharding of a variable, in its several releases, and for that of its moments.
_NNX_KEYS = "out_sharding", "sharding_names", "sharding", "optimizer_sharding"


def with_axes(tree: PyTree, axes: Iterator[tuple[int, ...]]) -> PyTree:
    """Keep in each box only the names of the axes that its array has. `axes` follows the leaves."""

    def fitted(node: PyTree) -> PyTree:
        kept = [next(axes) for _ in jax.tree.leaves(node)]
        if not (kept and _is_box(node)):
            return node

        if hasattr(node, "unbox"):
            return node.replace(names=_along(node.names, kept[0]))
        metadata = node.get_metadata()
        return node.replace(**{x: _along(metadata[x], kept[0]) for x in _NNX_KEYS if x in metadata})

    return jax.tree.map(fitted, tree, is_leaf=_is_box)


def _along(sharding: PyTree, axes: tuple[int, ...]) -> PyTree:
    """Return the part of a sharding that is about these axes, in the form in which it came."""
    if isinstance(sharding, jax.NamedSharding):
        return jax.NamedSharding(sharding.mesh, _along(sharding.spec, axes))
    if not isinstance(sharding, jax.P | tuple | list):
        return sharding
    names = tuple(sharding[axis] for axis in axes if axis < len(sharding))
    return jax.P(*names) if isinstance(sharding, jax.P) else names


def without_empty_boxes(tree: PyTree) -> PyTree:
    """Linen gives even a box of `None` a partition spec. A dict has none, and is stored alike."""

    def is_empty(node: PyTree) -> bool:
        return _is_box(node) and hasattr(node, "unbox") and node.value is None

    return jax.tree.map(lambda x: {"value": None} if is_empty(x) else x, tree, is_leaf=is_empty)


def _is_box(node: object) -> bool:
    kind = type(node)
    return (hasattr(kind, "unbox") and hasattr(node, "names")) or hasattr(kind, "get_metadata")
