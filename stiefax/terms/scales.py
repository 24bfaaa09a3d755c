"""The scales of a cost and its terms at a point, which make the solve free of their units."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import ratio
from ..geometry.vectors import Vector, add_scaled, scrambled
from ..objectives.scaling import ScaledPoint, probe_distance
from .composite import Composite, Part

_TANGENT, _NORMAL, _FREE = range(3)  # the directions of probes
# Their lengths, relative to a leaf. Long ones see what has no slope, and medium ones stay within a
# function's domain.
_LONG, _MEDIUM = 0.3, 0.01
_LARGEST_OF_A_FEW = 1.5  # normal deviates, in standard deviations
_GROWTH = 5  # how far a spread may exceed what shorter probes see, as a steep function's would


class TermScales(NamedTuple):
    of_cost: ScaledPoint
    arrays: tuple  # c(x) of each part
    spreads: tuple  # how much each entry of those changes over a long way
    slopes: tuple  # how much it would at its slope here: c/slope is a distance
    variation: Array  # how much the cost with its terms changes over a long way

    @staticmethod
    def at(problem: Composite, point: Vector) -> "TermScales":
        space, of_cost = problem.space, ScaledPoint.at(problem.cost, point)
        arrays, iterate = problem.arrays(point), of_cost.iterate
        probes = _probes(problem)
        rates = _rates(problem, of_cost, arrays, probes)
        each = zip(problem.parts, arrays, rates, strict=True)
        spreads, slopes = zip(*(_summary(problem, probes, *x) for x in each), strict=True)
        slope = space.total(of_cost.gradient_scales) + iterate.grad_norm
        of_terms = map(lambda part, *x: part.term.variation(*x), problem.parts, arrays, spreads)  # noqa: C417
        variation = slope * of_cost.problem.unit * space.size(iterate.point)
        variation = ratio(variation + space.total(list(of_terms)), 1, 1)
        return TermScales(of_cost, arrays, spreads, slopes, variation)

    @property
    def size(self) -> Array:
        return self.of_cost.problem.space.size(self.of_cost.iterate.point)

    @property
    def gradient_scale(self) -> Array:
        """A typical gradient, far from a critical point."""
        return self.variation / self.size

    @property
    def penalties(self) -> list[Array]:
        """For each entry, the ρ at which its part curves about as much as the whole problem."""
        dimension = self.of_cost.problem.space.dimension
        return [
            xp.astype(self.variation, spread.dtype) / spread / spread / max(c.size, dimension)
            for c, spread in zip(self.arrays, self.spreads, strict=True)
        ]


def _probes(problem: Composite) -> tuple[np.ndarray, np.ndarray]:
    """Return the length and the direction of each probe. The length 0 stands for the shortest that
    the precision allows, which may be traced."""
    short = 0.0
    probes = [(_LONG, _TANGENT)] * 3 + [(_MEDIUM, _TANGENT)] * 2 + [(short, _NORMAL)] * 2
    probes += [(short, _TANGENT)] * 3
    if problem.space.free_leaves:
        probes += [(_LONG, _FREE)] * 2 + [(_MEDIUM, _FREE)] + [(short, _FREE)] * 3
    lengths, directions = zip(*probes, strict=True)
    return np.array(lengths), np.array(directions, np.int32)


def _rates(problem: Composite, of_cost: ScaledPoint, arrays: tuple, probes: tuple) -> tuple:
    """Return |Δc| over the length, for each probe. They do not evaluate the cost."""
    space, point = problem.space, of_cost.iterate.point

    def rates(probe: tuple[Array, Array, Array]) -> tuple:
        seed, length, direction = probe
        length = xp.maximum(length, probe_distance(problem.cost))
        noise = tuple(scrambled(x, len(point) * seed + i) for i, x in enumerate(point))
        noise = xp.select(direction == _TANGENT, space.tangent(point, noise), noise)
        each = zip(space.stacks, space.sizes(point), space.norms(noise), strict=True)
        factors = [
            xp.where(((direction == _FREE) != x.form.constrained) & (norm > 1e-4), size / norm, 0)
            for x, size, norm in each
        ]
        moved = add_scaled(point, length, space.scale(factors, noise))
        moved = xp.select(direction == _TANGENT, space.project(moved), moved)
        moved = of_cost.problem.rescale(xp.select(space.is_finite(moved), moved, point))
        changes = (abs(a - b) for a, b in zip(problem.arrays(moved), arrays, strict=True))
        return tuple(xp.where(xp.isfinite(x), x / xp.astype(length, x.dtype), 0) for x in changes)

    seeds = np.arange(1, len(probes[0]) + 1, dtype=np.int32)
    return xp.map_rows(rates, (seeds, probes[0].astype(space.dtype), probes[1]), like=point[0])


def _summary(
    problem: Composite, probes: tuple, part: Part, c: Array, rates: Array
) -> tuple[Array, Array]:
    """Return the spread and the slope of each entry."""
    lengths, directions = probes

    def within(longest: float) -> Array:
        chosen = (rates[(directions == x) & (lengths <= longest)] for x in range(3))
        tangent, normal, free = (x.max(0, initial=0) / _LARGEST_OF_A_FEW for x in chosen)
        # An entry that the manifold holds fixed varies by rounding alone, which is no scale.
        rate = xp.maximum(tangent, normal * xp.where(problem.cost.is_double, 1e-3, 0.1))
        return xp.where(rate > 0, rate, free)

    short = probe_distance(problem.cost)
    slope, medium, spread = within(0), within(_MEDIUM), within(_LONG)
    # The rate of a square grows with the length of the probe. Faster growth is not believed.
    bound = _GROWTH * xp.maximum(xp.minimum(medium, _MEDIUM / short * slope), abs(c))
    spread = xp.where(bound > 0, xp.minimum(spread, bound), spread)
    fallback = ratio(spread.max(), 1, ratio(abs(c).max(), 1, 1))
    spread = part.term.pooled(xp.where(spread > 0, spread, fallback))
    return spread, xp.maximum(part.term.pooled(slope), short * spread)
