"""What the quadratic model at a point says: does it curve down, and how far is its minimum?

Conjugate gradients run twice. The first run is a probe for negative curvature, as in Royer, O'Neill
and Wright (2020): it minimises ⟨z, Hz⟩ from a pseudo-random z. That ends below zero only at a
saddle, and shows the least curvature on its way. Flat directions take no part in it, as their
residual is zero. The second run is Newton's step.
"""

import math
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import gram, matmul, ratio
from ..geometry.vectors import Operator, Vector, add, add_scaled, scaled, zeros_like
from ..objectives.scaling import ScaledPoint

# Of the probe's square along one axis. Once less is left, no eigenvector can have been missed
# unless the probe began almost orthogonal to it, which has a chance of 1%.
_PROBE_TOLERANCE = 1e-4
_REDUCTION = 0.1  # of the gradient by Newton's step. A soft direction resists it, and so shows
_SOFT = 1e-3  # of the typical curvature: below this, higher derivatives may dominate
_MANY_ROWS = 8  # from which a leaf is unlikely to be flat in most directions by symmetry
_HIDDEN = 30  # how far the shift may shorten Newton's step along directions that only seem flat
_LONGEST = 0.5  # of Newton's step, relative to a leaf: no model holds further


class Curvature(NamedTuple):
    """Distances are relative to a leaf's size, in the leaf where they are largest."""

    direction: Vector  # of negative curvature if `is_indefinite`, and otherwise Newton's step
    is_indefinite: Array
    least: Array  # the curvature along `direction`, if it is negative
    flat: Vector  # a direction with next to no curvature, if `has_flat`
    has_flat: Array
    distance: Array  # to the model's minimum
    bound: Array  # on that distance, if nothing but flat directions is softer than what was seen
    typical: Array  # ‖Hz‖ for the z that `Space.generic_tangent` gives
    products: Array
    is_finite: Array


class _Run(NamedTuple):
    position: Vector
    residual: Vector
    direction: Vector
    square: Array  # ⟨residual, preconditioned residual⟩
    softest: Array  # the least curvature seen, relative to the typical one
    curvature: Array  # along the last direction, or of the position if that is below zero
    first_image: Array  # the norm of the first product
    products: Array
    going: Array


class QuadraticModel:
    """The Hessian at a point, shifted by the curvature that rounding and the gradient can cause."""

    def __init__(
        self, local: ScaledPoint, preconditioner: Operator | None, is_differenced: xp.Flag
    ) -> None:
        """Its products are accurate to a few roundings, unless it `is_differenced`."""
        problem, iterate, space = local.problem, local.iterate, local.problem.space
        self.local, self.space, self.sizes = local, space, space.sizes(iterate.point)
        leaves = local.gradient_scales, iterate.normal_norms, space.norms(iterate.gradient)
        self.shifts, self.typical = [], []
        # In float32 the error of differences would hide too much, and trial steps must tell.
        is_coarse = is_differenced & problem.objective.is_double
        error = xp.where(is_coarse, problem.epsilon ** (2 / 3), 8 * problem.epsilon)
        for scale, normal, slope, size in zip(*leaves, self.sizes, strict=True):
            of_rounding = error * (scale + normal) / size
            self.shifts.append(of_rounding + 2 * slope / xp.where(normal > 0, 1, size))
            self.typical.append(scale / size + self.shifts[-1])
        self.compliances = [ratio(1, x, 0) for x in self.typical]
        # Rounding leaves a normal part in a residual, which would grow as if it were flat.
        self.precondition = preconditioner or (
            lambda residual: space.tangent(iterate.point, self.displacement(residual))
        )

    def displacement(self, gradient: Vector) -> Vector:
        """Return how far a gradient would move each leaf, at the leaf's typical curvature."""
        return self.space.scale(self.compliances, gradient)

    def relative_norm(self, vector: Vector) -> Array:
        pairs = zip(self.space.inners(vector, vector), self.sizes, strict=True)
        return xp.sqrt(self.space.largest([square / size**2 for square, size in pairs]))

    def weighted_square(self, weights: list, vector: Vector) -> Array:
        pairs = zip(weights, self.space.inners(vector, vector), strict=True)
        return self.space.total([weight * square for weight, square in pairs])

    def examine(
        self, limits: tuple[Array, Array], budget: Array, step_tolerance: Array
    ) -> Curvature:
        """Spend at most `limits` products on the two runs, and `budget` on both."""
        space, problem, iterate = self.space, self.local.problem, self.local.iterate
        probe = space.generic_tangent(iterate.point)
        slope = self.relative_norm(self.displacement(iterate.gradient))
        noise: xp.Number = 0.0
        if problem.noise is not None:  # a metric's, which Newton's step would chase in vain
            noise = ratio(problem.noise / 2, space.total(self.local.gradient_scales), 0)

        def run(count: Array, runs: tuple[_Run, _Run]) -> tuple[_Run, _Run]:
            """One loop serves both, so that the Hessian product is compiled once."""
            is_probe, last = count == 0, runs[1]
            residual = xp.select(is_probe, zeros_like(probe), iterate.gradient)
            direction = xp.select(is_probe, probe, scaled(-1, self.precondition(residual)))
            start = self._start(residual, direction)
            start = start._replace(going=is_probe | ((start.square > 0) & (last.curvature > 0)))
            limit = xp.minimum(xp.where(is_probe, *limits), budget - last.products)
            target = xp.minimum(_REDUCTION * slope, step_tolerance * self._softest(last) / 2)
            target = xp.maximum(target, noise)
            return last, xp.while_loop(
                lambda s: s.going & (s.products < limit) & problem.has_time(),
                lambda s: self._step(s, is_probe, target),
                start,
            )

        blank = self._start(iterate.gradient, probe)
        first, second = xp.fori_loop(2, run, (blank, blank), like=iterate.grad_norm)
        lowest = xp.select(first.curvature <= 0, first, second)
        is_indefinite = lowest.curvature < 0
        left = self.relative_norm(self.displacement(second.residual))
        distance = self.relative_norm(second.position) + left / xp.minimum(
            first.softest, second.softest
        )
        distance *= xp.where(self._may_hide(first), _HIDDEN, 1)
        is_flat = ~self._is_curved(first) & (self.relative_norm(first.position) > _SOFT)
        return Curvature(
            direction=xp.select(is_indefinite, lowest.direction, second.position),
            is_indefinite=is_indefinite,
            least=lowest.curvature,
            flat=xp.select(is_flat, first.position, second.position),
            has_flat=is_flat | (second.softest < _SOFT),
            distance=xp.where(is_indefinite, math.inf, distance),
            bound=slope / self._softest(first),
            typical=first.first_image,
            products=first.products + second.products,
            is_finite=xp.isfinite(first.curvature + second.curvature),
        )

    def _start(self, residual: Vector, direction: Vector) -> _Run:
        square, number = -self.space.inner(residual, direction), self.local.problem.number
        rest = number(math.inf), number(1), number(0), xp.integer(0), xp.TRUE
        return _Run(zeros_like(residual), residual, direction, square, *rest)

    def _is_curved(self, run: _Run) -> Array:
        """Tell whether the probe has more curvature than the shift alone would give it."""
        zHz = self.space.inner(run.position, run.residual)
        return zHz > 3 * self.weighted_square(self.shifts, run.position)

    def _may_hide(self, probe: _Run) -> Array:
        """Tell whether what seems flat may only be too soft for float32 to show.

        Symmetries mostly rotate the columns within their span, or act on small matrices and stacks.
        Other flatness is suspect if it fills most of a leaf, or lies below ever softer directions.
        """
        space, point = self.space, self.local.iterate.point
        is_single = xp.where(self.local.problem.objective.is_double, xp.FALSE, xp.TRUE)
        if not xp.possibly(is_single):
            return xp.FALSE
        outside = space.map(
            lambda U, Z: Z - matmul(U, gram(U, Z)), lambda _, z: z, point, probe.position
        )
        suspects = [
            (typical > 100 * shift) & (len(x.form.packed_shape) == 2 and x.shape[-2] >= _MANY_ROWS)
            for x, typical, shift in zip(space.stacks, self.typical, self.shifts, strict=True)
        ]
        share = self.relative_norm(space.scale(suspects, outside)) ** 2
        is_large = share > xp.where(probe.softest < 10 * _SOFT, 0.05, 0.55)
        return is_single & ~self._is_curved(probe) & is_large

    def _softest(self, probe: _Run) -> Array:
        return xp.where(self._may_hide(probe), self.local.problem.epsilon / _HIDDEN, probe.softest)

    def _step(self, s: _Run, is_probe: Array, target: Array) -> _Run:
        """Take a step of conjugate gradients. The probe's first goes to its pseudo-random start."""
        space, d = self.space, s.direction
        Hd = add(self.local.hessian(d), space.scale(self.shifts, d))
        dHd, is_jump = space.inner(d, Hd), is_probe & (s.products == 0)
        alpha = xp.where(is_jump, 1, ratio(s.square, dHd, 0))
        longest = (_LONGEST + self.relative_norm(s.position)) / self.relative_norm(d)
        alpha = xp.where(is_probe, alpha, xp.minimum(alpha, longest))
        position, residual = add_scaled(s.position, alpha, d), add_scaled(s.residual, alpha, Hd)
        ascent = self.precondition(residual)
        square = space.inner(residual, ascent)
        following = add_scaled(scaled(-1, ascent), xp.where(is_jump, 0, square / s.square), d)

        after = s._replace(position=position, residual=residual, square=square)
        zHz, displacement = space.inner(position, residual), self.displacement(residual)
        is_below, is_curved = is_probe & (zHz < 0) & (dHd > 0), self._is_curved(after)
        relative = xp.where(
            is_probe,
            xp.where(is_curved, space.inner(residual, displacement) / zHz, math.inf),
            ratio(dHd, self.weighted_square(self.typical, d), math.inf),
        )
        length = self.relative_norm(position)
        is_unfinished = xp.where(
            is_probe,
            is_curved & (length**2 * max(space.dimension, 1) > _PROBE_TOLERANCE),
            (self.relative_norm(displacement) > target) & (length < _LONGEST),
        )
        return after._replace(
            direction=xp.select(is_below, position, xp.select(dHd > 0, following, d)),
            softest=xp.minimum(s.softest, xp.where(relative > 0, relative, math.inf)),
            curvature=xp.where(
                is_below, zHz / space.inner(position, position), dHd / space.inner(d, d)
            ),
            first_image=xp.where(is_jump, space.norm(Hd), s.first_image),
            products=s.products + 1,
            going=is_unfinished & (dHd > 0) & (square > 0),
        )
