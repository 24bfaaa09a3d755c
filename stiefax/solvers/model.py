"""What Newton's quadratic model at a point promises: a step, and a decrease of the cost.

Neither depends on the unit or the offset of an entry (Boyd and Vandenberghe, section 9.5.1).
`dense_model` finds them from the whole Hessian, and `krylov_model` from its products.
"""

import abc
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import gram, matmul
from ..geometry.vectors import Vector
from ..methods.line_search import Trial
from ..objectives.scaling import ScaledPoint

SOFT = 1e-3  # of the typical curvature: below this, higher derivatives may dominate
_MANY_ROWS = 8  # from which a leaf is unlikely to be flat in most directions by symmetry


class _StepTolerances(NamedTuple):
    """Distances to the minimum, relative to the size of a leaf."""

    usual: float
    of_start: float  # looser, so that a solution passes again
    acceptable: float  # if no method gets nearer


_IN_FLOAT64, _IN_FLOAT32 = _StepTolerances(1e-4, 1e-3, 1e-2), _StepTolerances(1e-3, 3e-3, 3e-3)


class Prediction(NamedTuple):
    """Distances are relative to a leaf's size, in the leaf where they are largest.

    A promised decrease that is just negligible counts as a distance of the usual tolerance.
    """

    direction: Vector  # of negative curvature if `is_indefinite`, and otherwise Newton's step
    is_indefinite: Array
    least: Array  # the curvature along `direction`, if it is negative
    flat: Vector  # a direction with next to no curvature, if `has_flat`
    has_flat: Array
    is_singular: Array  # whether the Hessian was found to be
    is_regular: Array  # whether it was found not to be
    distance: Array  # to the model's minimum
    bound: Array  # on that distance, if nothing but flat directions is softer than what was seen
    fallback: Array  # the distance to believe once no step has found a lower point
    typical: Array  # ‖Hz‖ for the z that `Space.generic_tangent` gives
    evaluations: Array
    is_finite: Array


class Model(abc.ABC):
    def __init__(self, local: ScaledPoint, resolution: xp.Number) -> None:
        """An error of the point up to its `resolution`, as a share of each entry, is negligible."""
        problem, iterate = local.problem, local.iterate
        self.local, self.space, self.resolution = local, problem.space, resolution
        self.tolerances = xp.select(problem.objective.is_double, _IN_FLOAT64, _IN_FLOAT32)
        self.sizes = self.space.sizes(iterate.point)
        self.value = abs(problem.number(iterate.value)) / problem.unit
        # The typical rise of the cost if each entry moves by its own size. A free leaf that tends
        # to zero has no such scale, so its unit counts too, very little.
        leaves = zip(
            local.gradient_scales, self.space.norms(iterate.point), self.sizes, strict=True
        )
        rises = [x * size * (norm / size + problem.epsilon) ** 2 for x, norm, size in leaves]
        self.variation = self.space.total(rises)

    @abc.abstractmethod
    def predict(self, budget: Array, step_tolerance: Array) -> Prediction:
        """Spend at most about so many evaluations. The tolerance may be infinite."""

    def corrected(self, trial: Trial, budget: Array) -> Trial:
        """Return a trial point that is lower, if the model can suggest one."""
        return trial

    def relative_norm(self, vector: Vector) -> Array:
        pairs = zip(self.space.inners(vector, vector), self.sizes, strict=True)
        return xp.sqrt(self.space.largest([square / size**2 for square, size in pairs]))

    def is_mostly_flat(self, flat: Vector, softest: Array) -> Array:
        """Tell whether what seems flat may only be soft, given that part of a generic vector.

        Symmetries mostly rotate the columns within their span, or act on small matrices and stacks.
        Other flatness is suspect if it fills most of a leaf, or lies below ever softer directions.
        """
        space, local = self.space, self.local
        outside = space.map(
            lambda U, Z: Z - matmul(U, gram(U, Z)), lambda _, z: z, local.iterate.point, flat
        )
        leaves = zip(space.stacks, local.gradient_scales, local.gradient_errors, strict=True)
        suspects = [
            (scale > 100 * error) & (len(x.form.packed_shape) == 2 and x.shape[-2] >= _MANY_ROWS)
            for x, scale, error in leaves
        ]
        share = self.relative_norm(space.scale(suspects, outside)) ** 2
        return share > xp.where(softest < 10 * SOFT, 0.05, 0.55)
