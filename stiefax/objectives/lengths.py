"""The unit of length of each free entry, in which it curves like all the others."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import ratio, scale
from ..geometry.space import Lengths, Space
from ..geometry.vectors import Operator, Vector, each, scrambled, zeros_like

# Times the root of a leaf's entries: how far a row may fall short of the largest. Two random
# products make one so small by chance in about one leaf of a hundred.
_UNEVEN = 30
_SWEEPS = 8  # of equilibration. Each at least halves the exponent of a spread, from 1e18 to about 1


class _Balance(NamedTuple):
    """The measurement of the free leaves."""

    weights: Vector  # the lengths of the entries, relative to the shortest in their leaf
    rows: Vector  # the sizes of the Hessian's rows under those weights, since they last changed
    curvatures: tuple[Array, ...]  # of each leaf under its weights
    products: Array


def _balanced(space: Space, point: Vector, hessian: Operator, spare: Array | int) -> _Balance:
    """Measure the curvature of each free leaf, and that of all constrained ones together.

    Where the entries of a leaf differ much in scale, its block of the Hessian is equilibrated by
    Ruiz's iteration (2001). Random products estimate the rows, as in Bradley and Murray (2011).
    """
    leaves, count = [], 1  # the number under which each is measured
    for stack in space.stacks:
        numbers = count + np.arange(len(stack.members), dtype=np.int32).reshape(stack.axes)
        leaves.append(numbers * (not stack.form.constrained))
        count += len(stack.members) * (not stack.form.constrained)

    def sample(number: Array, state: tuple[_Balance, Array, Array]) -> tuple:
        (weights, rows, curvatures, products), taken, _ = state
        chosen = [number == leaf for leaf in leaves]
        probe = tuple(x + xp.sign(x) / 2 for x in (scrambled(x, products) for x in point))
        probe = space.tangent(point, probe)
        probe = space.scale([ratio(1, x, 0) for x in space.norms(probe)], probe)
        probe = space.scale(chosen, probe)
        image = each(scale, weights, hessian(each(scale, weights, probe)))
        image = each(xp.nan_to_num, space.scale(chosen, image))
        rows = space.map(lambda x, _: x, lambda x, y: xp.maximum(x, abs(y)), rows, image)
        largest = space.largest([x.max(initial=0) for x in rows])
        shortfalls = each(lambda x: ratio(xp.astype(largest, x.dtype), x, 1), rows)
        is_uneven = [(x > _UNEVEN * x.size**0.5).any() for x in shortfalls]
        going = ((taken >= 2) | xp.stack(is_uneven).any()) & (taken < 2 * _SWEEPS)
        going &= products - number < spare
        sweeps = going & (taken % 2 == 1)
        weights = xp.select(sweeps, each(lambda w, x: w * xp.sqrt(x), weights, shortfalls), weights)
        rows = xp.select(going & ~sweeps, rows, zeros_like(rows))
        curvatures = tuple(map(xp.where, chosen, space.norms(image), curvatures))
        return _Balance(weights, rows, curvatures, products + 1), taken + 1, going

    def measure(number: Array, found: _Balance) -> _Balance:
        start = found, xp.integer(0), xp.TRUE
        return xp.while_loop(lambda s: s[2], functools.partial(sample, number), start)[0]

    ones = tuple(xp.ones_like(x.real) for x in point)
    zeros = tuple(xp.full(stack.axes, 0, space.dtype, like=point[0]) for stack in space.stacks)
    start = _Balance(ones, zeros_like(ones), zeros, xp.integer(0))
    return xp.fori_loop(count, measure, start, like=point[0])


def free_lengths(
    space: Space,
    point: Vector,
    gradient: Vector,
    hessian: Operator,
    variation: xp.Number,
    spare: Array | int,
) -> tuple[Lengths, Array, Array]:
    """Return for each free entry the length over which the cost changes as it does in a radian.

    That change, which is returned too, is the curvature of the constrained leaves. If they have
    none, it is the most that a free leaf can bring about, but at least `variation`. Last come the
    products that it took beyond one for each measurement, which are at most `spare`.
    """
    found = _balanced(space, xp.stop_gradient(point), lambda z: xp.stop_gradient(hessian(z)), spare)
    free = [not stack.form.constrained for stack in space.stacks]
    slopes = space.norms(each(scale, found.weights, space.tangent(point, gradient)))
    norms = space.norms(each(lambda w, x: scale(1 / w, x), found.weights, point))
    leaves = list(zip(found.curvatures, slopes, norms, strict=True))

    def largest(formula: Callable, among_free: bool) -> Array:
        pairs = zip(leaves, free, strict=True)
        return space.largest([formula(*x) for x, is_free in pairs if is_free == among_free])

    of_constrained = largest(lambda c, g, x: c + g / x, False)
    of_free = largest(lambda c, g, x: xp.maximum(g * ratio(g, c, ratio(x, 1, 1)), c * x * x), True)
    variation = xp.where(of_constrained > 0, of_constrained, xp.maximum(of_free, variation))
    lengths = [ratio(xp.sqrt(variation), xp.sqrt(c), ratio(variation, g, x)) for c, g, x in leaves]
    more = found.products - space.free_leaves - 1
    rounded = each(power_of_two, space.scale(lengths, found.weights))
    return space.map(lambda _: None, lambda x: x, rounded), variation, more


def power_of_two(x: Array) -> Array:
    """Round x ≥ 0 down to a power of two, by which division is exact. Zero gives 1."""
    x, info = xp.stop_gradient(x), jnp.finfo(x.dtype)
    bits = x.view(f"uint{info.bits}")
    rounded = (bits >> int(info.nmant) << int(info.nmant)).view(x.dtype)
    return xp.where((rounded > 0) & xp.isfinite(x), rounded, 1)
