"""Results as `.npz` files that hold arrays and JSON alone, so that reading one runs no code.

The manual describes the format. A change to it needs a new `FORMAT`, and a reader for the old one.
"""

import collections
import contextlib
import dataclasses
import json
import os
import pathlib
import uuid
from collections.abc import Iterator, Mapping, Sequence
from typing import BinaryIO, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._sharding import unsharded
from .._types import PyTree
from .._values import is_key
from .._version import __version__
from ..solvers.history import HISTORY_FIELDS, History

Path: TypeAlias = str | os.PathLike
FORMAT = 1
_PLAIN = {"list": list, "tuple": tuple}


def write(path: Path, value: PyTree, classes: Sequence[type], **extras: PyTree) -> None:
    """Replace the file in one step, so that a failure or a kill leaves the old one whole."""
    arrays: dict[str, PyTree] = {"format_version": FORMAT, "stiefax_version": __version__}
    arrays |= {"structure": None, **extras}
    arrays["structure"] = json.dumps(_encoded(value, "", arrays, classes))
    target = pathlib.Path(path).resolve()
    with draft_of(target) as draft:
        with draft.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)


@contextlib.contextmanager
def draft_of(target: pathlib.Path) -> Iterator[pathlib.Path]:
    """Yield a fresh name in the same folder, and leave no file of that name behind."""
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}")
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def read(file: BinaryIO, name: Path, classes: Sequence[type]) -> tuple[PyTree, dict]:
    """Return the value and all arrays. A container of the user's comes back as an `OrderedDict`."""
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            version, writer = int(archive["format_version"]), archive["stiefax_version"]
            if version <= FORMAT:
                arrays = dict(archive)
                known = {kind.__name__: kind for kind in (*classes, History)}
                return _decoded(json.loads(str(arrays["structure"])), arrays, known), arrays
    except Exception as error:  # zipfile, NumPy and json raise many kinds on damaged bytes
        raise ValueError(
            f"{os.fspath(name)} is truncated or damaged, or is no file of this kind from stiefax "
            f"({type(error).__name__}: {error})."
        ) from error
    raise ValueError(
        f"{os.fspath(name)} has format version {version}, from the newer stiefax {writer}. "
        f"This one reads up to version {FORMAT}: upgrade it."
    )


def _encoded(node: PyTree, name: str, arrays: dict, classes: Sequence[type]) -> PyTree:
    """Return the JSON of a node, and enter its arrays under names such as `history.value`."""

    def each(pairs: Mapping | Iterator) -> list:
        named = ((key, x, f"{name}.{key}".lstrip(".")) for key, x in dict(pairs).items())
        return [[key, _encoded(x, inner, arrays, classes)] for key, x, inner in named]

    kind = type(node)
    if node is None or kind in (bool, int, float, str):
        return node
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        return _encoded_array(node, name, arrays)
    if kind is History or kind in classes:
        keys = HISTORY_FIELDS if kind is History else [x.name for x in dataclasses.fields(node)]
        return {"type": kind.__name__, "items": each({x: getattr(node, x) for x in keys})}
    if kind in (list, tuple):
        return {"type": kind.__name__, "items": each(enumerate(node))}
    if kind is dict and all(type(key) in (str, int) for key in node):
        return {"type": "dict", "items": each(node)}
    if jax.tree_util.all_leaves([node]):
        raise TypeError(f"{name} is a {kind.__name__}, and only pytrees of arrays can be stored.")
    leaves = jax.tree.leaves_with_path(node, _is_none)
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
    keys = names if len(set(names)) == len(names) else list(map(str, range(len(names))))
    return {"type": "custom", "items": each(zip(keys, (x for _, x in leaves), strict=True))}


def _encoded_array(array: PyTree, name: str, arrays: dict) -> dict:
    while name in arrays:
        name += "_"
    entry = {"type": "jax" if isinstance(array, jax.Array) else "numpy", "name": name}
    if is_key(array.dtype):
        entry["key"], array = str(jax.random.key_impl(array)), jax.random.key_data(array)
    array = np.asarray(unsharded(array))
    if array.dtype == object:
        raise TypeError(f"{name} has dtype object, which cannot be stored without pickle.")
    if array.dtype.isbuiltin == 2:  # such as bfloat16, which NumPy alone does not know
        entry["dtype"], array = array.dtype.name, array.view(f"u{array.itemsize}")
    arrays[name] = array
    return entry


def _decoded(node: PyTree, arrays: dict, classes: dict[str, type]) -> PyTree:
    if not isinstance(node, dict):
        return node
    if (kind := node["type"]) in ("jax", "numpy"):
        array = arrays[node["name"]]
        array = array.view(jnp.dtype(node["dtype"])) if "dtype" in node else array
        if "key" in node:
            return jax.random.wrap_key_data(array, impl=node["key"])
        is_kept = kind == "jax" and jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
        return jax.device_put(array) if is_kept else array[()]  # JAX might narrow it
    items = {key: _decoded(x, arrays, classes) for key, x in node["items"]}
    if kind in _PLAIN:
        return _PLAIN[kind](items.values())
    if kind in ("dict", "custom"):
        return items if kind == "dict" else collections.OrderedDict(items)
    return classes[kind](**items)


def _is_none(node: PyTree) -> bool:
    """It keeps its place, as it does for a free leaf among the duals of a term."""
    return node is None


def restructured(stored: PyTree, like: PyTree) -> PyTree:
    """Return the arrays of a stored tree in the containers of `like`. Leading axes may differ."""
    found, (wanted, structure) = jax.tree.leaves(stored, _is_none), jax.tree.flatten(like, _is_none)
    shapes, ends = ([np.shape(x) for x in leaves] for leaves in (found, wanted))
    pairs = (zip(x[::-1], y[::-1], strict=False) for x, y in zip(shapes, ends, strict=False))
    if len(found) != len(wanted) or any(a != b for pair in pairs for a, b in pair):
        raise ValueError(f"like has arrays of shapes {ends}, but the stored ones have {shapes}.")
    return jax.tree.unflatten(structure, found)
