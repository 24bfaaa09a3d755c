"""A solution with terms as a critical point of one smooth function, for its derivatives.

The point and its duals together are a saddle of the augmented Lagrangian, whose Hessian holds the
active set. So the implicit function theorem for a smooth cost applies to the pair.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._types import PyTree
from .._values import value_class
from ..geometry.linalg import scale
from ..geometry.space import Lengths, Space
from ..geometry.vectors import Vector
from ..objectives.objective import Objective
from ..objectives.scaling import ScaledPoint
from ..tracing.programs import Program
from .composite import Composite
from .lagrangians import Augmented
from .scales import TermScales


@value_class
class SaddleFunction(Objective):
    """The function of the pair, each in units in which it curves like the other."""

    problem: Composite
    space: Space  # of the pair
    penalties: tuple
    lengths: Lengths  # of the free leaves
    units: tuple  # of the duals

    @staticmethod
    def at(problem: Composite, point: Vector, duals: tuple) -> tuple["SaddleFunction", Vector]:
        """Return the function near a solution, and the pair packed."""
        space, (fixed, x, y) = problem.space, lax.stop_gradient((problem, point, duals))
        scales = TermScales.at(fixed, x)
        penalties = tuple(scales.penalties)
        augmented = Augmented.of(fixed, y, penalties)
        scaled = ScaledPoint.at(augmented, x, measure_scales=False, variation=scales.variation)
        lengths, curvature = scaled.problem.lengths, scales.gradient_scale / scales.size
        units = tuple(scale(jnp.sqrt(curvature), jnp.sqrt(rho)) for rho in penalties)
        duals = tuple(scale(1 / unit, y) for unit, y in zip(units, duals, strict=True))
        mask = tuple(stack.form.constrained for stack in space.stacks), False
        both, pair = Space.of((space.rescale(lengths, point, -1), duals), mask)
        return SaddleFunction(problem, both, penalties, lengths, units), pair

    @property
    def programs(self) -> list[Program]:
        return self.problem.cost.programs + self.problem.arrays.programs

    @property
    def dtype(self) -> np.dtype:
        return self.problem.cost.dtype

    @property
    def epsilon(self) -> float:
        return self.problem.cost.epsilon

    def apart(self, pair: Vector) -> tuple[Vector, tuple]:
        """Return the point and the duals. This is linear."""
        point, duals = self.space.unpack(pair)
        return self.problem.space.rescale(self.lengths, point), tuple(map(scale, self.units, duals))

    def __call__(self, pair: Vector) -> tuple[Array, PyTree]:
        point, duals = self.apart(pair)
        value, found = Augmented.of(self.problem, duals, self.penalties)(point)
        return value, found.aux
