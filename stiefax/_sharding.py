"""Accept arrays on a mesh with explicit axes, such as `jax.make_mesh` gives by default."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ._types import PyTree
from ._values import is_key, is_traced, with_key_dtype

F = TypeVar("F", bound=Callable)


def automatically(
    function: Callable[[PyTree], PyTree], inputs: PyTree, like: PyTree = None
) -> PyTree:
    """Return `function(inputs)` with the mesh's axes automatic, so the compiler places the work.

    Each output gets the sharding of its counterpart in `like`. Without that, it gets the sharding
    of the first input of its shape, or is replicated.
    """
    explicit = [x for x in jax.tree.leaves(inputs) if _is_explicit(x)]
    if not explicit:
        return function(inputs)
    mesh = jax.typeof(explicit[0]).sharding.mesh
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    with jax.sharding.use_abstract_mesh(automatic):
        result = function(
            jax.tree.map(lambda x: _retyped(x, automatic) if _is_explicit(x) else x, inputs)
        )
    by_shape = {x.shape: x for x in reversed(explicit)}
    if not is_traced((explicit, result)):
        mesh = explicit[0].sharding.mesh

    def restore(x: PyTree, model: PyTree = None) -> PyTree:
        if not isinstance(x, jax.Array):
            return x
        model = by_shape.get(x.shape) if like is None else model
        spec = jax.typeof(model).sharding.spec if _is_explicit(model) else PartitionSpec()
        return jax.sharding.reshard(x, NamedSharding(mesh, spec))

    return jax.tree.map(restore, result, *([] if like is None else [like]))


def partitioned_by_compiler(function: F) -> F:
    """Run a function of a cost and a point `automatically`."""

    @functools.wraps(function)
    def wrapped(*args: PyTree, **options: PyTree) -> PyTree:
        inputs = args[1:], options, args[:1]  # the point comes first
        return automatically(lambda x: function(*x[2], *x[0], **x[1]), inputs)

    return cast(F, wrapped)


def is_on_a_mesh(x: object) -> bool:
    return isinstance(x, jax.Array) and not is_traced(x) and not jax.typeof(x).sharding.mesh.empty


def unsharded(x: PyTree) -> PyTree:
    """Return an array that lies on a mesh as a plain one, fetching what other processes hold."""
    if not is_on_a_mesh(x):
        return x
    if is_key(x.dtype):
        return with_key_dtype(unsharded(jax.random.key_data(x)), x.dtype)
    if x.is_fully_addressable:
        return np.asarray(x)
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(x, tiled=True))


def _is_explicit(x: object) -> bool:
    return isinstance(x, jax.Array) and bool(jax.typeof(x).sharding.mesh.explicit_axes)


def _retyped(x: jax.Array, automatic: jax.sharding.AbstractMesh) -> jax.Array:
    """Return the same shards on the automatic mesh."""
    return jax.sharding.reshard(x, NamedSharding(automatic, PartitionSpec(*[None] * x.ndim)))
