"""Flax wraps a partitioned parameter in a box that names its axes. A moment needs its own names."""

from collections.abc import Iterator

import jax

from .._types import PyTree

_NNX_KEYS = "out_sharding", "sharding_names", "sharding"  # as its releases have called them


def with_axes(tree: PyTree, axes: Iterator[tuple[int, ...]]) -> PyTree:
    """Keep in each box only the names of the axes that its array has. `axes` follows the leaves."""

    def fitted(node: PyTree) -> PyTree:
        kept = [next(axes) for _ in jax.tree.leaves(node)]
        if not (kept and _is_box(node)):
            return node

        def chosen(names: tuple) -> tuple:
            return tuple(names[axis] for axis in kept[0] if axis < len(names))

        if hasattr(node, "unbox"):
            return node.replace(names=chosen(node.names))
        metadata = node.get_metadata()
        names = {key: metadata[key] for key in _NNX_KEYS if isinstance(metadata.get(key), tuple)}
        return node.replace(**{key: chosen(value) for key, value in names.items()})

    return jax.tree.map(fitted, tree, is_leaf=_is_box)


def without_empty_boxes(tree: PyTree) -> PyTree:
    """Linen gives even a box of `None` a partition spec. A dict has none, and is stored alike."""

    def is_empty(node: PyTree) -> bool:
        return _is_box(node) and hasattr(node, "unbox") and node.value is None

    return jax.tree.map(lambda x: {"value": None} if is_empty(x) else x, tree, is_leaf=is_empty)


def _is_box(node: object) -> bool:
    kind = type(node)
    return (hasattr(kind, "unbox") and hasattr(node, "names")) or hasattr(kind, "get_metadata")
