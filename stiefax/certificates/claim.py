"""The user's cost and point, both as they are run and in float64."""

import dataclasses
import math

import jax
import numpy as np

from .._types import Args, Cost, Mask, Point
from ..geometry.generalized import with_linear_metrics
from ..geometry.layouts import Mark
from ..geometry.leaves import as_array, floating, is_typed_array
from ..geometry.linalg import epsilon
from ..geometry.marks import Generalized, Scaled
from ..geometry.masks import leaf_constraints
from ..geometry.space import Space
from ..geometry.vectors import Vector
from ..objectives.objective import TracedCost
from ..objectives.preparation import prepare
from ..tracing.host import to_host
from ..tracing.programs import Program, trace
from ..tracing.widening import wide_dtype, widened


class Claim:
    """None of the user's code runs with float64 switched on, unless the user has done that.

    Attributes:
        users: The cost as the user runs it, with every leaf free.
        cost: The same in float64, on the manifold.
        point: The point in float64, packed and projected.
        epsilon: The rounding level of the point as it came.
    """

    def __init__(self, cost: Cost, point: Point, args: Args, constrained: Mask) -> None:
        leaves, structure = jax.tree.flatten(point, is_leaf=is_typed_array)
        given = [np.asarray(as_array(x, "point")) for x in leaves]
        dtypes = [floating(x.dtype) for x in given]
        arrays = [
            x.astype(y if y.itemsize > 2 else "f4") for x, y in zip(given, dtypes, strict=True)
        ]
        point = jax.tree.unflatten(structure, arrays)
        self.users = prepare(cost, point, args, False, name="point")[0]
        self.epsilon, self._has_x64 = max(map(epsilon, dtypes)), jax.enable_x64.value
        function, forms = self.users.function, self.users.space.example
        _check_degree(function.program)
        # The proof must rest on the values, and not on a derivative that the user has claimed.
        has_rules = any(name.startswith("custom_") for name in function.program.operations)
        if has_rules or function.program.narrows or not self.users.is_double:
            function = widened(function, forms)
        marks = leaf_constraints(constrained, point, "point")
        mask = jax.tree.unflatten(structure, map(_widened_mark, marks, jax.tree.leaves(forms)))
        wide = [x.astype(wide_dtype(y)) for x, y in zip(given, dtypes, strict=True)]
        with jax.enable_x64(True):
            space = Space.describe(jax.tree.unflatten(structure, wide), mask, for_solver=True)[0]
            self.cost = to_host(TracedCost(function, with_linear_metrics(space), False, None))
            self.point = _feasible(self.cost.space, wide, self.epsilon)

    @property
    def is_double(self) -> bool:
        return self.epsilon == self.cost.epsilon

    def as_run(self, point: Vector) -> tuple[Vector, float]:
        """Round a point to the user's dtypes. Return it, and the value that the user gets there."""
        space, forms = self.cost.space, self.users.space.example
        rounded = jax.tree.map(lambda x, y: np.asarray(x, y.dtype), space.unpack(point), forms)
        with jax.enable_x64(self._has_x64):
            value = float(self.users.function(rounded))
        return space.pack(jax.tree.leaves(rounded)), value


def _check_degree(program: Program) -> None:
    if (degree := program.degree).value > 2:
        kind = (
            "may be no polynomial" if degree.value == math.inf else f"has degree {degree.value:g}"
        )
        raise ValueError(
            f"certify needs a cost of degree at most 2, but this one {kind}, because of the "
            f"operation `{degree.origin}`. Write it with sums and products of the point's entries."
        )


def _widened_mark(mark: bool | Mark, form: jax.ShapeDtypeStruct) -> bool | Mark:
    if isinstance(mark, Scaled):
        return dataclasses.replace(mark, mark=_widened_mark(mark.mark, form))
    if isinstance(mark, Generalized) and callable(mark.B):
        return Generalized(widened(trace(mark.B, (form,)), form))
    return mark


def _feasible(space: Space, arrays: list, rounding: float) -> Vector:
    """Return the point packed, or raise if it is further off than its dtype explains."""
    distance = space.feasibility(arrays)
    if not distance <= max(1e-6, 1000 * rounding) * space.radius or not all(
        np.isfinite(x).all() for x in arrays
    ):
        raise ValueError(
            f"The point is not on the manifold (‖UᴴU − I‖ = {distance:.2g}), or is not finite. "
            "Call stiefax.project(point, constrained) first."
        )
    return space.project(space.pack(arrays))
