"""Accept arrays on a mesh with explicit axes, such as `jax.make_mesh` gives by default."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .._values import is_traced

F = TypeVar("F", bound=Callable)


def partitioned_by_compiler(function: F) -> F:
    """Run `function` with the mesh's axes automatic, so the compiler places its intermediates.

    An output shaped like an input gets the sharding of the first such input, and every other
    output is replicated.
    """

    @functools.wraps(function)
    def wrapped(cost: Any, *args: Any, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, options, cost))  # the point comes first
        explicit = [x for x in leaves if _is_explicit(x)]
        if not explicit:
            return function(cost, *args, **options)
        mesh = jax.typeof(explicit[0]).sharding.mesh
        automatic = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
        with jax.sharding.use_abstract_mesh(automatic):
            leaves = [_retyped(x, automatic) if _is_explicit(x) else x for x in leaves]
            args, options, cost = jax.tree.unflatten(structure, leaves)
            result = function(cost, *args, **options)
        specs = {x.shape: jax.typeof(x).sharding.spec for x in reversed(explicit)}
        if not is_traced((explicit, result)):
            mesh = explicit[0].sharding.mesh

        def restore(x: Any) -> Any:
            return jax.sharding.reshard(x, NamedSharding(mesh, specs.get(x.shape, PartitionSpec())))

        return jax.tree.map(restore, result)

    return cast(F, wrapped)


def _is_explicit(x: Any) -> bool:
    return isinstance(x, jax.Array) and bool(jax.typeof(x).sharding.mesh.explicit_axes)


def _retyped(x: jax.Array, automatic: Any) -> jax.Array:
    """Return the same shards on the automatic mesh."""
    return jax.sharding.reshard(x, NamedSharding(automatic, PartitionSpec(*[None] * x.ndim)))
