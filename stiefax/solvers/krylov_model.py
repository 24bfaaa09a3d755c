"""Newton's model from Hessian products, for a point of any size.

Conjugate gradients run twice. The first run is a probe for negative curvature, as in Royer, O'Neill
and Wright (2020): it minimises ⟨z, Hz⟩ from a pseudo-random z. That ends below zero only at a
saddle, and shows the least curvature on its way. Flat directions take no part in it, as their
residual is zero. The second run is Newton's step. Unless the probe has ruled flat directions out,
the gradient that this step leaves may lie along one, and could lower the cost all the way.
"""

import math
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import ratio
from ..geometry.vectors import Operator, Vector, add, add_scaled, scaled, zeros_like
from ..objectives.scaling import ScaledPoint, default_rtol
from .model import SOFT, Model, Prediction

# Of the probe's square along one axis. Once less is left, no eigenvector can have been missed
# unless the probe began almost orthogonal to it, which has a chance of 1%.
_PROBE_TOLERANCE = 1e-4
_REDUCTION = 0.1  # of the gradient by Newton's step. A soft direction resists it, and so shows
_HIDDEN = 30  # how far the shift may shorten Newton's step along directions that only seem flat
_LONGEST = 0.5  # of Newton's step, relative to a leaf: no model holds further
# The share of the value that the model may still promise, in float64 and in float32: a few hundred
# times what the default tolerance leaves in a usual problem. A free leaf can move by more than its
# size, so it gets that tolerance itself.
_SHARE = 1e-6, 1e-3
FEW_DIMENSIONS = 20  # up to which both runs are cheap to finish
_ZERO = 10  # times the tolerance or the rounding: an error of the point that leaves a value zero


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


class KrylovModel(Model):
    """The Hessian at a point, shifted by the curvature that rounding and the gradient can cause."""

    def __init__(
        self,
        local: ScaledPoint,
        limits: tuple[Array, Array],
        preconditioner: Operator | None = None,
        is_differenced: xp.Flag = False,
        is_last_resort: bool = True,
        resolution: xp.Number = 0.0,
    ) -> None:
        """The runs take at most `limits` products, which are exact unless it `is_differenced`.

        Unless it `is_last_resort`, it leaves doubtful cases to the whole Hessian.
        """
        super().__init__(local, resolution)
        problem, iterate, space = local.problem, local.iterate, self.space
        self.limits, self.is_last_resort = limits, is_last_resort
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

    def weighted_square(self, weights: list, vector: Vector) -> Array:
        pairs = zip(weights, self.space.inners(vector, vector), strict=True)
        return self.space.total([weight * square for weight, square in pairs])

    def predict(self, budget: Array, step_tolerance: Array) -> Prediction:
        space, problem, iterate = self.space, self.local.problem, self.local.iterate
        limits, budget = self.limits, budget // problem.objective.product_calls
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
            start = start._replace(going=is_probe | (start.square > 0))
            limit = xp.minimum(xp.where(is_probe, *limits), budget - last.products)
            target = xp.minimum(_REDUCTION * slope, step_tolerance * self._softest(last) / 2)
            decrease, gain = (x / self.variation for x in self._negligible(last))
            enough = xp.minimum(xp.sqrt(decrease * last.softest), gain) / 2
            target = xp.maximum(xp.minimum(target, enough), noise)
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
        left /= xp.minimum(first.softest, second.softest)
        distance = self.relative_norm(second.position) + left
        distance *= xp.where(self._may_hide(first), _HIDDEN, 1)
        of_decrease = self.tolerances.usual * self._excess(first, second)
        distance = xp.where(second.curvature < 0, math.inf, xp.maximum(distance, of_decrease))
        bound = xp.maximum(slope / self._softest(first), of_decrease)
        fallback = xp.minimum(distance, bound)
        if not self.is_last_resort:  # in a curved valley no straight step confirms a saddle
            distance, bound = (xp.where(is_indefinite, math.inf, x) for x in (distance, bound))
        is_flat = ~self._is_curved(first) & (self.relative_norm(first.position) > SOFT)
        return Prediction(
            direction=xp.select(is_indefinite, lowest.direction, second.position),
            is_indefinite=is_indefinite,
            least=lowest.curvature,
            flat=xp.select(is_flat, first.position, second.position),
            has_flat=is_flat | (second.softest < SOFT),
            is_singular=is_flat,
            is_regular=self._is_spent(first.position),
            distance=distance,
            bound=bound,
            fallback=fallback,
            typical=first.first_image,
            evaluations=(first.products + second.products) * problem.objective.product_calls,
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

    def _is_spent(self, position: Vector) -> Array:
        """Tell whether so little of the probe is left that no direction is flat."""
        return self.relative_norm(position) ** 2 * max(self.space.dimension, 1) <= _PROBE_TOLERANCE

    def _gain(self, gradient: Vector) -> Array:
        """Return the decrease that a slope would bring about over the size of each leaf."""
        pairs = zip(self.space.norms(gradient), self.sizes, strict=True)
        return self.space.total([slope * size for slope, size in pairs])

    def _excess(self, probe: _Run, newton: _Run) -> Array:
        """Compare Newton's decrement, and the slope that it leaves, with what is negligible."""
        space, gradient, residual = self.space, self.local.iterate.gradient, newton.residual
        remainder = add_scaled(residual, -1, space.scale(self.shifts, newton.position))
        unexplained = xp.minimum(self._gain(remainder), self._gain(gradient))
        further = space.inner(residual, self.displacement(residual)) / probe.softest
        decrease = xp.minimum(further, unexplained) - space.inner(gradient, newton.position) / 2
        negligible = self._negligible(probe)
        of_decrease = xp.sqrt(xp.maximum(decrease, 0) / negligible[0])
        return xp.maximum(of_decrease, xp.where(unexplained > 0, unexplained / negligible[1], 0))

    def _negligible(self, probe: _Run) -> tuple[Array, Array]:
        """Return the decrease that the model may promise, and the `_gain` that it may leave."""
        space, problem, value = self.space, self.local.problem, self.value
        is_double, rtol = problem.objective.is_double, default_rtol(problem.objective)
        share = problem.number(rtol if space.free_leaves else xp.where(is_double, *_SHARE))
        is_regular = self._is_spent(probe.position) & (probe.products > 0)
        # A value that is zero to the tolerance is taken to hide no decrease. That tolerance is less
        # for free leaves, whose offsets add to their size, and where float32 leaves room for doubt.
        is_tolerated = (is_regular | is_double) & (not space.free_leaves)
        zero = xp.where(is_double, problem.epsilon ** (2 / 3), _ZERO * problem.epsilon)
        zero = (
            xp.where(is_tolerated, xp.where(is_double, _ZERO * rtol, rtol), zero) + self.resolution
        )
        is_zero = (value <= zero**2 * self.variation) & (is_tolerated | self.is_last_resort)
        pairs = zip(self.local.gradient_errors, self.sizes, strict=True)
        rounding = space.total([error * size for error, size in pairs])
        if self.is_last_resort:  # that of Jᵀr, which the whole Hessian would measure
            rounding += problem.epsilon * xp.sqrt(value) * xp.sqrt(self.variation)
        is_suspect = True if space.dimension <= FEW_DIMENSIONS else self._is_suspect(probe)
        return (
            xp.where(is_zero, math.inf, share * value + problem.epsilon**2 * self.variation),
            xp.where(
                is_zero | is_regular, math.inf, xp.where(is_suspect, 0, share * value) + rounding
            ),
        )

    def _is_suspect(self, probe: _Run) -> Array:
        return ~self._is_curved(probe) & self.is_mostly_flat(probe.position, probe.softest)

    def _may_hide(self, probe: _Run) -> Array:
        """Tell whether what seems flat may only be too soft for float32 to show."""
        is_single = xp.where(self.local.problem.objective.is_double, xp.FALSE, xp.TRUE)
        return is_single & self._is_suspect(probe) if xp.possibly(is_single) else xp.FALSE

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
        is_unfinished = xp.where(
            is_probe,
            is_curved & ~self._is_spent(position),
            (self.relative_norm(displacement) > target) & (self.relative_norm(position) < _LONGEST),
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
