"""The scales of a cost and its terms at a point, which make the solve free of their units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..geometry.vectors import Vector, add_scaled, scrambled, select
from ..methods.moves import ratio
from ..solvers.site import Site
from .composite import Composite

# The probes: how far each goes, relative to a leaf, and whether along the manifold, off it, or in
# the free leaves. Long ones see what has no slope; short ones stay within a function's domain.
_ALONG, _OFF, _FREE = range(3)
_PROBES = [(0.3, _ALONG)] * 3 + [(0.01, _ALONG)] * 2 + [(0.01, _OFF)] * 2
_FREE_PROBES = [(0.3, _FREE), (0.3, _FREE), (0.01, _FREE)]


class Gauge(NamedTuple):
    site: Site  # of the cost alone
    arrays: tuple  # of the parts
    spreads: tuple  # how much each entry of those changes over a long way
    energy: Array  # the same for the cost with its terms

    @staticmethod
    def at(objective: Composite, point: Vector) -> "Gauge":
        space, site = objective.space, Site.at(objective, point)
        arrays = site.here.aux[1]
        spreads = _spreads(objective, site, arrays)
        slope = space.total(site.scales) + site.here.grad_norm
        each = zip(objective.parts, arrays, spreads, strict=True)
        energy = slope * site.problem.unit * space.size(site.here.point)
        energy += space.total([part.term.strength(c, spread) for part, c, spread in each])
        return Gauge(site, arrays, spreads, ratio(energy, 1, 1))

    @staticmethod
    def evaluations(objective: Composite) -> int:
        return Site.evaluations(objective, True) + len(_probes(objective))

    @property
    def size(self) -> Array:
        return self.site.problem.space.size(self.site.here.point)

    @property
    def slope(self) -> Array:
        """A typical gradient, far from a critical point."""
        return self.energy / self.size

    @property
    def penalties(self) -> list[Array]:
        """For each entry, the ρ at which its part curves about as much as the whole problem."""
        dimension = self.site.problem.space.dimension
        return [
            self.energy.astype(spread.dtype) / spread / spread / max(c.size, dimension)
            for c, spread in zip(self.arrays, self.spreads, strict=True)
        ]


def _probes(objective: Composite) -> list[tuple[float, int]]:
    return _PROBES + _FREE_PROBES * bool(objective.space.free_leaves)


def _spreads(objective: Composite, site: Site, arrays: tuple) -> tuple:
    space, problem, point = objective.space, site.problem, site.here.point
    distances, ways = map(np.array, zip(*_probes(objective), strict=True))

    def changes(probe: tuple[Array, Array, Array]) -> tuple:
        seed, distance, way = probe
        noise = tuple(scrambled(x, len(point) * seed + i) for i, x in enumerate(point))
        noise = select(way == _ALONG, space.tangent(point, noise), noise)
        each = zip(space.stacks, space.sizes(point), space.norms(noise), strict=True)
        factors = [
            jnp.where(((way == _FREE) != x.form.constrained) & (norm > 1e-4), size / norm, 0)
            for x, size, norm in each
        ]
        moved = add_scaled(point, distance, space.scale(factors, noise))
        moved = select(way == _ALONG, space.project(moved), moved)
        found = objective.pieces(problem.stretched(select(space.is_finite(moved), moved, point)))[2]
        return tuple(_rate(a, b, distance) for a, b in zip(found, arrays, strict=True))

    seeds = jnp.arange(1, len(ways) + 1, dtype=jnp.int32)
    rates = lax.map(changes, (seeds, problem.number(distances), jnp.asarray(ways, jnp.int32)))

    def spread(part: Any, c: Array, rates: Array) -> Array:
        along, off, free = (rates[ways == way].max(0, initial=0) / 1.5 for way in range(3))
        # An entry that the manifold holds fixed varies by rounding alone, which is no scale.
        spread = jnp.maximum(along, off * (1e-3 if objective.is_double else 0.1))
        spread = jnp.where(spread > 0, spread, free)
        fallback = ratio(spread.max(), 1, ratio(jnp.abs(c).max(), 1, 1))
        return part.term.pooled(jnp.where(spread > 0, spread, fallback))

    return tuple(map(spread, objective.parts, arrays, rates))


def _rate(after: Array, before: Array, distance: Array) -> Array:
    change = jnp.abs(after - before)
    return jnp.where(jnp.isfinite(change), change / distance.astype(change.dtype), 0)
