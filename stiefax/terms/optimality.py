"""Find the duals that come nearest to the optimality conditions at a given point.

They are those of the convex model min_d ⟨∇f, d⟩ + ‖d‖²/2t + Σ h(c + c′d) over tangent d. Its dual
problem is solved by accelerated proximal gradients, with restarts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..geometry.linalg import scale
from ..geometry.vectors import Vector, add_scaled, scaled, scrambled, subtract, zeros_like
from ..methods.moves import ratio
from ..solvers.site import Site
from .composite import Composite, Lagrangian
from .gauge import Gauge

_MOST_STEPS = 20_000
_POWER_STEPS = 20
_STILL = 1e-6  # a step this much shorter than the residual shows that no duals fit


class _Search(NamedTuple):
    duals: tuple
    ahead: tuple
    momentum: Array  # the steps since the last restart
    residual: Array  # of the conditions, relative to their scales
    movement: Array  # of the last step, on the same scale
    steps: Array


def best_lagrangian(objective: Composite, point: Vector, rtol: Array) -> tuple[Lagrangian, Array]:
    """Return the Lagrangian of the best duals, and whether they meet the conditions to `rtol`."""
    space, gauge = objective.space, Gauge.at(objective, point)
    arrays, roots = gauge.arrays, tuple(map(jnp.sqrt, gauge.penalties))
    stiff = objective.as_a(Lagrangian, zeros_like(arrays), tuple(gauge.penalties), arrays)
    problem = Site.at(stiff, point, measured=False, energy=gauge.energy).problem
    start = problem.stretched(point, -1)
    pull_back = jax.vjp(lambda x: objective.pieces(problem.stretched(x))[::2], start)[1]

    def slope(duals: tuple, share: float = 1) -> Vector:
        """Return the gradient of the Lagrangian over a typical one, with this share of f."""
        weights = jnp.full((), share, objective.dtype), tuple(y.conj() for y in duals)
        gradient = tuple(g.conj() for g in pull_back(weights)[0])
        return scaled(1 / gauge.slope, space.tangent(start, gradient))

    def drift(duals: tuple, share: float = 1) -> tuple:
        """Return −c′d, for the step d that these duals leave."""
        half_square = jax.grad(lambda y: space.inner(*[slope(y, share)] * 2) / 2)
        return scaled(gauge.energy, tuple(g.conj() for g in half_square(duals)))

    def norm(vector: tuple) -> Array:
        return jnp.sqrt(space.inner(vector, vector))

    def power(_: Array, vector: tuple) -> tuple:
        duals = tuple(map(scale, roots, scaled(ratio(1, norm(vector), 0), vector)))
        return tuple(map(scale, roots, drift(duals, 0)))

    noise = tuple(scrambled(c, seed) for seed, c in enumerate(arrays))
    largest = ratio(norm(lax.fori_loop(0, _POWER_STEPS, power, noise)), 1, 1)
    rates = [scale(0.8 / largest, rho) for rho in gauge.penalties]

    def relative(gaps: Any) -> Array:
        return space.largest([jnp.abs(x) / s for x, s in zip(gaps, gauge.spreads, strict=True)])

    def step(s: _Search) -> _Search:
        shifts = tuple(scale(1 / rate, y) for rate, y in zip(rates, s.ahead, strict=True))
        targets = add_scaled(subtract(arrays, drift(s.ahead)), 1, shifts)
        each = zip(objective.parts, targets, rates, strict=True)
        excesses = tuple(part.term.excess(w, 1 / rate) for part, w, rate in each)
        duals = tuple(map(scale, rates, excesses))
        gaps, move = subtract(arrays, subtract(targets, excesses)), subtract(duals, s.duals)
        progress = subtract(excesses, shifts)
        momentum = jnp.where(space.inner(progress, move) < 0, 0, s.momentum + 1)
        ahead = add_scaled(duals, momentum / (momentum + 3), move)
        residual = jnp.maximum(relative(gaps), norm(slope(duals)))
        return _Search(duals, ahead, momentum, residual, relative(progress), s.steps + 1)

    def going(s: _Search) -> Array:
        return (s.residual > rtol) & (s.movement >= _STILL * s.residual) & (s.steps < _MOST_STEPS)

    none, unknown = zeros_like(arrays), problem.number(jnp.inf)
    end = lax.while_loop(
        going, step, _Search(none, none, problem.number(0), unknown, unknown, jnp.int32(0))
    )
    is_sound = objective.is_valid & jnp.isfinite(gauge.site.here.value)
    lagrangian = objective.as_a(Lagrangian, end.duals, zeros_like(tuple(rates)), arrays)
    return lagrangian, (end.residual <= rtol) & is_sound
