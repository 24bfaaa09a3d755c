"""The space that a pytree point lives in: a product of Stiefel manifolds and free arrays.

Shapes, stacks, transposition and free leaves are dealt with here, once. Everything above sees
*packed* points and vectors: tuples that hold a stack of tall matrices for each form of
constrained leaf, and a stack of columns for each form of free one.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .. import _arrays as xp
from .._types import Mask, Point, PyTree
from .._values import static, value_class
from ..tracing.host import staged
from . import stiefel
from .leaves import Leaf, as_array, floating, is_typed_array
from .linalg import epsilon, inner, scale
from .marks import layout_of, metric_of
from .masks import leaf_constraints
from .metrics import EUCLIDEAN, Metric
from .polar import is_reflection
from .stacks import Stack, stacks_of
from .vectors import Vector, arrays_of, scrambled

# The unit of length of each free entry, with None for the constrained stacks; or None if all are 1.
Lengths: TypeAlias = tuple[Array | None, ...] | None


@value_class
class Space:
    """The structure of a point and the form of each of its leaves."""

    structure: PyTreeDef = static()
    leaves: tuple[Leaf, ...] = static()
    metrics: tuple[Metric, ...] = ()  # one for each leaf, or none if all are Euclidean

    @staticmethod
    def describe(
        point: Point,
        constrained: Mask = None,
        name: str = "point",
        batched: bool = False,
        for_solver: bool = False,
    ) -> tuple["Space", list]:
        """Return the space of a user's point, and its arrays as they came.

        With `batched`, every array has one more leading axis, which is no part of the space.
        """
        leaves, structure = jax.tree.flatten(point, is_leaf=is_typed_array)
        if not leaves:
            raise ValueError(f"{name} is empty: it holds no array.")
        arrays = [as_array(leaf, name) for leaf in leaves]
        if batched and (len({x.shape[:1] for x in arrays}) > 1 or not any(arrays[0].shape[:1])):
            raise ValueError(
                f"{name} must hold at least one point, along a leading axis of the same length in "
                f"every array, but the shapes are {[x.shape for x in arrays]}."
            )
        forms = tuple((array.shape[batched:], floating(array.dtype)) for array in arrays)
        if batched and callable(constrained):  # a mask function must see one point
            example = jax.tree.unflatten(structure, [jnp.zeros(*form) for form in forms])
        else:
            example = jax.tree.unflatten(structure, arrays)
        mask = leaf_constraints(constrained, example, name)
        space = _space(structure, forms, tuple(map(layout_of, mask)), name)
        metrics = tuple(
            metric_of(*pair, name, for_solver) for pair in zip(mask, space.leaves, strict=True)
        )
        if any(metric is not EUCLIDEAN for metric in metrics):
            space = dataclasses.replace(space, metrics=metrics)
        return space, arrays

    @staticmethod
    def of(point: Point, constrained: Mask = None, name: str = "point") -> tuple["Space", Vector]:
        """Return the space of a user's point, and the point packed."""
        space, arrays = Space.describe(point, constrained, name)
        return space, space.pack(list(map(jnp.asarray, arrays)))

    @functools.cached_property
    def stacks(self) -> tuple[Stack, ...]:
        return stacks_of(self.leaves)

    @functools.cached_property
    def entries(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in self.leaves)

    @functools.cached_property
    def real_entries(self) -> int:
        return sum(math.prod(leaf.shape) * (1 + leaf.is_complex) for leaf in self.leaves)

    @property
    def amplifies(self) -> bool:
        """Whether a metric can amplify rounding errors."""
        return any(metric.amplifies for metric in self.metrics)

    @functools.cached_property
    def free_leaves(self) -> int:
        return sum(not leaf.constrained for leaf in self.leaves)

    @functools.cached_property
    def dimension(self) -> int:
        return sum(leaf.dimension for leaf in self.leaves)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The real dtype of inner products: that of the widest leaf."""
        return max((np.finfo(x.packed_dtype).dtype for x in self.leaves), key=lambda d: d.itemsize)

    @functools.cached_property
    def epsilon(self) -> float:
        """The rounding level of the narrowest leaf."""
        return max(epsilon(leaf.packed_dtype) for leaf in self.leaves)

    @functools.cached_property
    def example(self) -> Point:
        """A point as the user sees it, with shapes and dtypes in place of arrays."""
        return self.structure.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self.leaves)

    @property
    def packed_example(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        return tuple(jax.ShapeDtypeStruct(x.shape, x.form.packed_dtype) for x in self.stacks)

    @property
    def parts(self) -> list[tuple[Leaf, Metric]]:
        return list(zip(self.leaves, self.metrics or [EUCLIDEAN] * len(self.leaves), strict=True))

    def join(self, parts: Sequence[Array]) -> Vector:
        """Stack one folded array for each leaf."""
        return tuple(stack.join(parts) for stack in self.stacks)

    def each(self, function: Callable, *trees: Sequence) -> list:
        """Apply `function(metric, ...)` to each leaf's folded arrays, one from each list."""
        return [
            function(metric, *map(leaf.fold, arrays))
            for (leaf, metric), *arrays in zip(self.parts, *trees, strict=True)
        ]

    def pack(self, arrays: Sequence[Array]) -> Vector:
        """Pack the arrays of a point. If it is not feasible, `project` then gives the nearest."""
        return self.join(self.each(lambda metric, X: metric.enter(X), arrays))

    def pack_change(self, point: Vector, arrays: Sequence[Array]) -> Vector:
        """Pack a small change of the user's point. This is linear in `arrays`."""
        users = jax.tree.leaves(self.unpack(point))
        return self.join(self.each(lambda metric, U, Z: metric.lower(U, Z), users, arrays))

    def unpack_gradient(self, point: Vector, gradient: Vector) -> Point:
        """Return a gradient in the user's coordinates: the adjoint of `pack_change`."""
        return self._adjoint_change(point, gradient) if self.metrics else self.unpack(gradient)

    @staged
    def _adjoint_change(self, point: Vector, gradient: Vector) -> Point:
        blank = jax.tree.leaves(self.unpack(point))
        pull_back = jax.vjp(lambda arrays: self.pack_change(point, arrays), blank)[1]
        return self.structure.unflatten(
            x.conj() for x in pull_back(tuple(g.conj() for g in gradient))[0]
        )

    def arrays_like(self, tree: Point, name: str) -> list:
        """Return the arrays of a user's vector, which must have the form of the point."""
        leaves, structure = jax.tree.flatten(tree, is_leaf=is_typed_array)
        arrays = [as_array(leaf, name) for leaf in leaves]
        found, wanted = [x.shape for x in arrays], [leaf.shape for leaf in self.leaves]
        if structure != self.structure or found != wanted:
            raise ValueError(
                f"{name} must have the structure and shapes of the point, "
                f"{self.structure.unflatten(wanted)}, but it has "
                f"{jax.tree.unflatten(structure, found)}."
            )
        for leaf, array in zip(self.leaves, arrays, strict=True):
            if np.iscomplexobj(array) and not leaf.is_complex:
                raise TypeError(f"{name} is complex where the point is real. Make both complex.")
        return arrays

    def split(self, packed: Sequence[Array]) -> list:
        """Return the part of each leaf, in the order of the leaves."""
        parts: dict[int, Array] = {}
        for stack, X in zip(self.stacks, packed, strict=True):
            members = [None] * len(stack.members) if X is None else stack.split(X)
            parts.update(zip(stack.members, members, strict=True))
        return [parts[i] for i in range(len(parts))]

    def unpack(self, packed: Sequence[Array], restore_dtype: bool = False) -> Point:
        pairs = zip(self.parts, self.split(packed), strict=True)
        return self.unfold([metric.colour(V) for (_, metric), V in pairs], restore_dtype)

    def unfold(self, parts: Sequence[Array], restore_dtype: bool = False) -> Point:
        """Return the user's tree, from one folded array for each leaf."""
        return self.structure.unflatten(
            leaf.unfold(xp.astype(x, leaf.dtype) if restore_dtype else x)
            for leaf, x in zip(self.leaves, parts, strict=True)
        )

    def map(self, on_manifold: Callable, on_free: Callable, *trees: Sequence) -> tuple:
        """Apply one function to the constrained stacks and another to the free ones."""
        return tuple(
            (on_manifold if stack.form.constrained else on_free)(*arrays)
            for stack, *arrays in zip(self.stacks, *trees, strict=True)
        )

    def total(self, numbers: Sequence[Array]) -> Array:
        """Add up real numbers, given in one array for each stack."""
        first, *rest = [xp.astype(x.sum() if x.ndim else x, self.dtype) for x in numbers]
        return sum(rest, first)

    def largest(self, numbers: Sequence[PyTree]) -> Array:
        """Return the largest of such numbers, or 0 if there are none."""
        each = [xp.astype(x.max() if x.ndim else x, self.dtype) for x in numbers]
        return functools.reduce(xp.maximum, each) if each else xp.astype(0, self.dtype)

    def inners(self, x: Vector, y: Vector) -> tuple[Array, ...]:
        """Return the inner product within each leaf."""
        return tuple(xp.astype(a, self.dtype) for a in map(Stack.inners, self.stacks, x, y))

    def norms(self, x: Vector) -> tuple[Array, ...]:
        return tuple(xp.astype(a, self.dtype) for a in map(Stack.norms, self.stacks, x))

    def scale(self, factors: Sequence[Array], x: Vector) -> Vector:
        """Multiply each leaf by its factor."""
        return tuple(map(Stack.scale, self.stacks, factors, x))

    def rescale(self, lengths: Lengths, x: Vector, power: int = 1) -> Vector:
        """Multiply each free entry by a power of its length, if there are `lengths`."""
        if lengths is None:
            return x
        return tuple(
            X if length is None else scale(length**power, X)
            for length, X in zip(lengths, x, strict=True)
        )

    def inner(self, x: Vector, y: Vector) -> Array:
        return self.total(list(map(inner, arrays_of(x), arrays_of(y))))

    def norm(self, x: Vector) -> Array:
        return xp.sqrt(self.inner(x, x))

    def safe_norm(self, x: Vector) -> Array:
        """Return ‖x‖, even where its square would overflow or underflow."""
        norms = self.norms(x)
        largest = xp.stop_gradient(self.largest(norms))
        largest = xp.where(largest > 0, largest, 1)
        return largest * xp.sqrt(self.total([(norm / largest) ** 2 for norm in norms]))

    def sizes(self, point: Vector) -> tuple[Array, ...]:
        """Return the length that counts as a long way, for each leaf: its norm, or at least 1."""
        return tuple(
            xp.full(stack.axes, math.sqrt(stack.form.columns), self.dtype, like=x)
            if stack.form.constrained
            else xp.sqrt(xp.maximum(stack.inners(x, x), 1)).astype(self.dtype)
            for stack, x in zip(self.stacks, point, strict=True)
        )

    def size(self, point: Vector) -> Array:
        if not self.free_leaves:
            return self.radius
        return xp.sqrt(self.total([size**2 for size in self.sizes(point)]))

    @functools.cached_property
    def radius(self) -> Array:
        """The size of a point, with each free leaf counted as 1."""
        columns = sum(leaf.columns if leaf.constrained else 1 for leaf in self.leaves)
        return xp.astype(math.sqrt(columns), self.dtype)

    def overshoot(self, vector: Vector) -> Array:
        """Return the largest ‖Z‖/‖U‖ over the constrained leaves: at most 1 in a short step."""
        ratios = [
            sum(stack.inners(X, X) for X in arrays_of((Z,))) / stack.form.columns
            for stack, Z in zip(self.stacks, vector, strict=True)
            if stack.form.constrained
        ]
        return xp.sqrt(self.largest(ratios))

    def is_finite(self, point: Vector) -> Array:
        return functools.reduce(operator.and_, (xp.isfinite(x).all() for x in point))

    def project(self, point: Vector) -> Vector:
        return tuple(stack.form.project(X) for stack, X in zip(self.stacks, point, strict=True))

    def tangent(self, point: Vector, vector: Vector) -> Vector:
        return self.map(stiefel.tangent, lambda _, v: v, point, vector)

    def feasibility(self, arrays: Sequence[Array]) -> Array:
        """Return ‖UᴴBU − I‖ over the constrained leaves of a user's point."""
        U, BU = (self.join(self.each(f, arrays)) for f in (lambda _, U: U, lambda B, U: B.times(U)))
        defects = self.map(
            stiefel.defect, lambda x, _: xp.astype(0, x.dtype), U, BU if self.metrics else U
        )
        # A reflection is 2 away from the nearest rotation.
        pairs = zip(self.stacks, U, strict=True)
        flips = [2 * xp.astype(is_reflection(X), X.dtype) for x, X in pairs if x.form.is_rotation]
        return self.norm((*defects, *flips))

    def generic_point(self, like: Vector) -> Vector:
        """Return a fixed pseudo-random feasible point."""
        return self.project(tuple(scrambled(x, seed) for seed, x in enumerate(like)))

    def generic_tangent(self, point: Vector) -> Vector:
        """Return a fixed pseudo-random tangent vector, in each leaf as long as the leaf's size."""
        vector = self.tangent(point, tuple(scrambled(x, seed) for seed, x in enumerate(point)))
        pairs = zip(self.stacks, self.sizes(point), self.inners(vector, vector), strict=True)
        factors = [size / xp.sqrt(vv) if x.form.dimension else 0 * size for x, size, vv in pairs]
        return self.scale(factors, vector)


@functools.lru_cache(maxsize=256)
def _space(structure: PyTreeDef, forms: tuple, layouts: tuple, name: str) -> Space:
    paths = jax.tree.leaves_with_path(structure.unflatten(range(len(forms))))
    leaves = tuple(
        Leaf(jax.tree_util.keystr(path), shape, dtype, layout)
        for (path, _), (shape, dtype), layout in zip(paths, forms, layouts, strict=True)
    )
    for leaf in leaves:
        leaf.check_form(name)
    return Space(structure, leaves)
