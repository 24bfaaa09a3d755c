"""What the quadratic model at a point says: is there a way down, and how far is its minimum?

Conjugate gradients run twice. First the point is kicked, and descends the model from there. That
ends lower than the point only at a saddle, and shows the softest curvature on its way. Flat
directions take no part in it, as a kick along them costs nothing. The second run is Newton's step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..geometry.linalg import gram, matmul
from ..geometry.vectors import Vector, add_scaled, scaled, select, zeros_like
from ..methods.moves import ratio
from ..methods.problem import Operator
from .site import Site

_ROUNDING = 8  # the error of a curvature, in units of ε times the typical one
_RETURNED = 1e-4  # of the kick's square along one axis: once less is left, no way down was missed
_REDUCTION = 0.1  # of the gradient by Newton's step. A soft direction resists it, and so shows
_SOFT = 1e-3  # of the typical curvature
_MANY_ROWS = 8
_HIDDEN = 30  # how far the shift may shorten Newton's step along directions that only seem flat
_LONGEST = 0.5  # of Newton's step, relative to a leaf


class Findings(NamedTuple):
    """Distances are relative to a leaf's size, in the leaf where they are largest."""

    way_down: Vector  # a direction of negative curvature if `falls`, and otherwise Newton's step
    falls: Array
    curvature: Array  # along `way_down`, if it falls
    flat: Vector  # a direction with next to no curvature, if `has_flat`
    has_flat: Array
    distance: Array  # to the model's minimum
    bound: Array  # on that distance, if nothing but flat directions is softer than what was seen
    products: Array
    is_known: Array  # False if the Hessian is not finite


class _Descent(NamedTuple):
    position: Vector
    residual: Vector
    direction: Vector
    energy: Array  # ⟨residual, preconditioned residual⟩
    softest: Array  # the least curvature seen, relative to the typical one
    curvature: Array  # along the last direction, or of the position if that is below zero
    products: Array
    going: Array


class Model:
    """The Hessian at a site, shifted by the curvature that rounding and the gradient can feign."""

    def __init__(self, site: Site, precondition: Operator | None) -> None:
        problem, here, space = site.problem, site.here, site.problem.space
        self.site, self.space, self.sizes = site, space, space.sizes(here.point)
        leaves = zip(
            site.scales, here.normal_norms, space.norms(here.gradient), self.sizes, strict=True
        )
        self.shifts, self.typical = [], []
        for scale, normal, slope, size in leaves:
            self.shifts.append(
                _ROUNDING * problem.epsilon * (scale + normal) / size
                + 2 * slope / jnp.where(normal > 0, 1, size)
            )
            self.typical.append(scale / size + self.shifts[-1])
        # Rounding leaves a normal part in a residual, which would grow as if it were flat.
        self.precondition = precondition or (
            lambda r: space.tangent(here.point, self.displacement(r))
        )

    def displacement(self, gradient: Vector) -> Vector:
        """Return how far a gradient would move each leaf, at the leaf's typical curvature."""
        return self.space.scale([ratio(1, x, 0) for x in self.typical], gradient)

    def extent(self, vector: Vector) -> Array:
        pairs = zip(self.space.inners(vector, vector), self.sizes, strict=True)
        return jnp.sqrt(self.space.largest([square / size**2 for square, size in pairs]))

    def weighed(self, weights: list, vector: Vector) -> Array:
        pairs = zip(weights, self.space.inners(vector, vector), strict=True)
        return self.space.total([weight * square for weight, square in pairs])

    def examine(self, limits: tuple[Array, Array], reach: Array) -> Findings:
        """Spend at most `limits` products on the two runs, to find a distance to within `reach`."""
        space, here = self.space, self.site.here
        kick = space.generic_tangent(here.point)
        blank = self._start(here.gradient, kick)
        slope = self.extent(self.displacement(here.gradient))

        noise: Any = self.site.problem.noise  # a metric's, which Newton's step would chase in vain
        noise = 0 if noise is None else ratio(noise / 2, space.total(self.site.scales), 0)

        def run(turn: Array, runs: tuple[_Descent, _Descent]) -> tuple[_Descent, _Descent]:
            """One loop serves both, so that the Hessian product is compiled once."""
            kicked, last = turn == 0, runs[1]
            residual = select(kicked, zeros_like(kick), here.gradient)
            start = self._start(
                residual, select(kicked, kick, scaled(-1, self.precondition(residual)))
            )
            start = start._replace(going=kicked | ((start.energy > 0) & (last.curvature > 0)))
            limit = jnp.where(kicked, *limits)
            target = jnp.minimum(_REDUCTION * slope, reach * self._softest(last) / 2)
            target = jnp.maximum(target, noise)
            return last, lax.while_loop(
                lambda s: s.going & (s.products < limit),
                lambda s: self._step(s, kicked, target),
                start,
            )

        first, second = lax.fori_loop(jnp.int32(0), jnp.int32(2), run, (blank, blank))
        falling = select(first.curvature <= 0, first, second)
        falls = falling.curvature < 0
        left = self.extent(self.displacement(second.residual))
        distance = self.extent(second.position) + left / jnp.minimum(first.softest, second.softest)
        distance *= jnp.where(self._may_hide(first), _HIDDEN, 1)
        is_flat = ~self._is_curved(first) & (self.extent(first.position) > 1e-3)
        return Findings(
            way_down=select(falls, falling.direction, second.position),
            falls=falls,
            curvature=falling.curvature,
            flat=select(is_flat, first.position, second.position),
            has_flat=is_flat | (second.softest < _SOFT),
            distance=jnp.where(falls, jnp.inf, distance),
            bound=slope / self._softest(first),
            products=first.products + second.products,
            is_known=jnp.isfinite(first.curvature + second.curvature),
        )

    def _start(self, residual: Vector, direction: Vector) -> _Descent:
        energy = -self.space.inner(residual, direction)
        softest, curvature = jnp.full_like(energy, jnp.inf), jnp.ones_like(energy)
        return _Descent(
            zeros_like(residual),
            residual,
            direction,
            energy,
            softest,
            curvature,
            jnp.int32(0),
            jnp.bool_(True),
        )

    def _is_curved(self, s: _Descent) -> Array:
        """Tell whether a kicked point is higher than the shift alone would make it."""
        return self.space.inner(s.position, s.residual) > 3 * self.weighed(self.shifts, s.position)

    def _may_hide(self, kicked: _Descent) -> Array:
        """Tell whether what seems flat may only be too soft for float32 to show.

        Symmetries mostly turn the columns within their span, or act on small matrices and stacks.
        Other flatness is suspect if it fills most of a leaf, or lies below ever softer directions.
        """
        space, point = self.space, self.site.here.point
        if self.site.problem.objective.is_double:
            return jnp.bool_(False)
        outside = space.map(
            lambda U, Z: Z - matmul(U, gram(U, Z)), lambda _, z: z, point, kicked.position
        )
        suspects = [
            (typical > 100 * shift) & (len(x.form.packed_shape) == 2 and x.shape[-2] >= _MANY_ROWS)
            for x, typical, shift in zip(space.stacks, self.typical, self.shifts, strict=True)
        ]
        share = self.extent(space.scale(suspects, outside)) ** 2
        return ~self._is_curved(kicked) & (
            share > jnp.where(kicked.softest < 10 * _SOFT, 0.05, 0.55)
        )

    def _softest(self, kicked: _Descent) -> Array:
        unseen = self.site.problem.epsilon / _HIDDEN
        return jnp.where(self._may_hide(kicked), unseen, kicked.softest)

    def _step(self, s: _Descent, kicked: Array, target: Array) -> _Descent:
        space, d = self.space, s.direction
        Hd = jax.tree.map(jnp.add, self.site.hessian(d), space.scale(self.shifts, d))
        dHd, is_kick = space.inner(d, Hd), kicked & (s.products == 0)
        alpha = jnp.where(is_kick, 1, ratio(s.energy, dHd, 0))
        longest = (_LONGEST + self.extent(s.position)) / self.extent(d)
        alpha = jnp.where(kicked, alpha, jnp.minimum(alpha, longest))
        position, residual = add_scaled(s.position, alpha, d), add_scaled(s.residual, alpha, Hd)
        uphill = self.precondition(residual)
        energy = space.inner(residual, uphill)
        following = add_scaled(scaled(-1, uphill), jnp.where(is_kick, 0, energy / s.energy), d)
        after = s._replace(
            position=position, residual=residual, energy=energy, products=s.products + 1
        )

        height, displacement = space.inner(position, residual), self.displacement(residual)
        below, curved = kicked & (height < 0) & (dHd > 0), self._is_curved(after)
        seen = jnp.where(
            kicked,
            jnp.where(curved, space.inner(residual, displacement) / height, jnp.inf),
            ratio(dHd, self.weighed(self.typical, d), jnp.inf),
        )
        squares = space.inner(position, position)
        unfinished = jnp.where(
            kicked,
            curved & (self.extent(position) ** 2 * max(space.dimension, 1) > _RETURNED),
            (self.extent(displacement) > target) & (self.extent(position) < _LONGEST),
        )
        return after._replace(
            direction=select(below, position, select(dHd > 0, following, d)),
            softest=jnp.minimum(s.softest, jnp.where(seen > 0, seen, jnp.inf)),
            curvature=jnp.where(below, height / squares, dHd / space.inner(d, d)),
            going=unfinished & (dHd > 0) & (energy > 0),
        )
