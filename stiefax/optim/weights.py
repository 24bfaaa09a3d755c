"""The constrained leaves among a model's parameters, in groups that take their step together."""

import dataclasses
import re
from collections.abc import Callable, Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._sharding import automatically
from .._types import Mask, PyTree
from .._values import check_instance, static, value_class
from ..geometry.layouts import Mark
from ..geometry.leaves import Leaf
from ..geometry.linalg import unstacked
from ..geometry.marks import layout_of, metric_of
from ..geometry.masks import leaf_constraints
from ..geometry.metrics import Metric
from ..geometry.retractions import Cayley, Retraction


@value_class
class Group:
    """Leaves of one form and sharding. Several are stacked along a new leading axis."""

    leaf: Leaf = static()  # the form of each
    positions: tuple[int, ...] = static()
    metrics: tuple[Metric, ...]

    def of(self, leaves: list | dict | None) -> list | None:
        """Pick the members from one entry for each leaf of the parameters."""
        return None if leaves is None else [leaves[i] for i in self.positions]

    def each(self, function: Callable, *lists: Iterable) -> list:
        """Apply `function(metric, ...)` to each member's entries in the lists."""
        return list(map(function, self.metrics, *lists))

    def join(self, parts: list) -> Array:
        return jnp.stack(parts) if len(parts) > 1 else parts[0]

    def split(self, stack: Array) -> list:
        return unstacked(stack) if len(self.positions) > 1 else [stack]


@dataclasses.dataclass(frozen=True)
class Weights:
    """The structure and arrays of the parameters, and the constrained leaves by their positions."""

    structure: PyTreeDef
    arrays: list
    leaves: dict[int, Leaf]
    metrics: dict[int, Metric]

    @staticmethod
    def of(params: PyTree, constrained: Mask) -> "Weights":
        if params is None:
            raise ValueError(
                "A step on the manifold depends on the weights, but `params` is missing. "
                "Call optimizer.update(grads, state, params)."
            )
        found, structure = jax.tree.flatten_with_path(params)
        # optax.tree_map_params calls `init` on a placeholder without leaves, which no mask fits.
        mask, leaves, metrics = (
            leaf_constraints(constrained, params, "params") if found else (),
            {},
            {},
        )
        for position, ((keys, array), mark) in enumerate(zip(found, mask, strict=True)):
            if mark is not False:
                leaves[position] = _form(jax.tree_util.keystr(keys), array, mark)
                metrics[position] = metric_of(mark, leaves[position], "params")
        return Weights(structure, [array for _, array in found], leaves, metrics)

    @property
    def groups(self) -> list[Group]:
        members: dict[tuple, list[int]] = {}
        for i, leaf in self.leaves.items():
            form = dataclasses.replace(leaf, path="")
            members.setdefault((form, _placement(self.arrays[i], leaf)), []).append(i)
        return [
            Group(form, tuple(positions), tuple(self.metrics[i] for i in positions))
            for (form, _), positions in members.items()
        ]

    def flatten(self, tree: PyTree) -> list:
        return self.structure.flatten_up_to(tree)

    def by_position(self, stored: PyTree) -> dict[int, Array]:
        """Undo `only_constrained`. Go by order, as Flax's boxes may differ from the parameters'."""
        return dict(zip(self.leaves, jax.tree.leaves(stored), strict=True))

    def only_constrained(self, values: dict[int, Array]) -> PyTree:
        """Return a tree like the parameters, with None at the free leaves."""
        return self.structure.unflatten(map(values.get, range(len(self.arrays))))

    def each_group(self, function: Callable, shared: PyTree, *lists: PyTree) -> dict[int, Array]:
        """Call `function((group, shared, *members))`, which returns an array like each weight."""
        results: dict[int, Array] = {}
        for group in self.groups:
            inputs = group, shared, *map(group.of, lists)
            arrays = automatically(function, inputs, like=group.of(self.arrays))
            results |= zip(group.positions, arrays, strict=True)
        return results

    def replace(self, tree: PyTree, new: dict[int, PyTree]) -> PyTree:
        """Return a tree like the parameters, with new values at the constrained positions."""
        return self.structure.unflatten(new.get(i, x) for i, x in enumerate(self.flatten(tree)))


def refilled(tree: PyTree, leaves: PyTree) -> PyTree:
    """Return the leaves of one tree in the structure of another, whose Flax boxes may differ."""
    return jax.tree.unflatten(jax.tree.structure(tree), jax.tree.leaves(leaves))


def _placement(array: Array, leaf: Leaf) -> Hashable:
    """Return a key that leaves share if stacking them moves no data between devices.

    Under jit the sharding along an automatic axis is not known. Then leaves go by their role, which
    is their path without its first number, that of the layer.
    """
    if not isinstance(array, jax.Array):
        return None
    if not isinstance(array, jax.core.Tracer):
        return array.sharding
    sharding = jax.typeof(array).sharding
    return sharding, bool(sharding.mesh.auto_axes) and re.sub(r"\d+", "", leaf.path, count=1)


def choose_retraction(retraction: Retraction | None) -> Retraction:
    """Resolve the default. In a signature, optax would take it for a schedule."""
    if retraction is None:
        return Cayley()
    check_instance("retraction", retraction, Retraction, "Cayley()")
    return retraction


def _form(path: str, array: Array, mark: bool | Mark) -> Leaf:
    dtype = array.dtype if hasattr(array, "dtype") else np.asarray(array).dtype
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(
            f"params{path} has dtype {dtype}, but a constrained leaf must be floating-point. "
            "Convert it, or mark it False in `constrained`."
        )
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(dtype))
    leaf = Leaf(path, tuple(np.shape(array)), dtype, layout_of(mark))
    leaf.check_form("params")
    return leaf
