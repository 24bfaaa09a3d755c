"""Matrix-free solvers for symmetric operators on a tangent space."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..geometry.space import Space
from ..geometry.vectors import Vector, add_scaled, scaled, zeros_like

Operator = Callable[[Vector], Vector]


class Truncated(NamedTuple):
    """The state of truncated conjugate gradients on the model ⟨g, z⟩ + ⟨z, Hz⟩/2."""

    step: Vector
    model: Array  # the model's value at `step`
    direction: Vector  # the last search direction
    on_boundary: Array
    products: Array
    residual: Vector
    energy: Array  # ⟨residual, preconditioned residual⟩
    done: Array


def truncated_cg(
    space: Space,
    hessian: Operator,
    gradient: Vector,
    radius: Array | float,
    reduction: Array | float,
    allowance: Array | int,
    precondition: Operator = lambda vector: vector,
) -> Truncated:
    """Minimise the model within ‖z‖ ≤ radius (Steihaug and Toint).

    It stops when the residual has shrunk by `reduction`, after `allowance` products, or at the
    boundary, to which it also follows a direction of negative curvature.
    """
    target = reduction * space.norm(gradient)
    limit = jnp.minimum(min(2 * space.dimension + 10, 5000), allowance)

    def iterate(s: Truncated) -> Truncated:
        z, d = s.step, s.direction
        Hd = hessian(d)
        curvature = space.inner(d, Hd)
        zd, dd, room = space.inner(z, d), space.inner(d, d), radius**2 - space.inner(z, z)
        to_boundary = (jnp.sqrt(zd**2 + dd * room) - zd) / dd
        leaves = (curvature <= 0) | (s.energy / curvature >= to_boundary)
        alpha = jnp.where(leaves, to_boundary, s.energy / curvature)
        residual = add_scaled(s.residual, alpha, Hd)
        uphill = precondition(residual)
        energy = space.inner(residual, uphill)
        return Truncated(
            step=add_scaled(z, alpha, d),
            model=s.model - alpha * s.energy + alpha**2 * curvature / 2,
            direction=add_scaled(scaled(-1, uphill), energy / s.energy, d),
            on_boundary=leaves,
            products=s.products + 1,
            residual=residual,
            energy=energy,
            done=leaves
            | ~(space.norm(residual) > target)
            | ~(energy > 0)
            | (s.products + 1 >= limit),
        )

    uphill, no = precondition(gradient), jnp.bool_(False)
    energy = space.inner(gradient, uphill)
    zero, count = jnp.zeros_like(energy), jnp.int32(0)
    start = Truncated(
        zeros_like(gradient),
        zero,
        scaled(-1, uphill),
        no,
        count,
        gradient,
        energy,
        (energy <= 0) | (limit < 1),
    )
    return lax.while_loop(lambda s: ~s.done, iterate, start)


class _Minres(NamedTuple):
    solution: Vector
    lanczos: tuple[Vector, Vector]  # the previous vector and the current one
    directions: tuple[Vector, Vector]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    beta: Array
    residual: Array  # its norm, with a sign
    products: Array
    done: Array


def minres(space: Space, operator: Operator, target: Vector, tolerance: Array) -> Vector:
    """Solve Hz = target for a symmetric H that may be indefinite (Paige and Saunders).

    The result is NaN if the residual does not shrink by the factor `tolerance`.
    """
    size = space.norm(target)
    limit = min(20 * space.dimension + 100, 100_000)

    def iterate(s: _Minres) -> _Minres:
        (v_old, v), (w_old, w), (c_old, c), (s_old, sine) = s[1:5]
        u = add_scaled(operator(v), -s.beta, v_old)
        alpha = space.inner(v, u)
        u = add_scaled(u, -alpha, v)
        beta = space.norm(u)
        # Rotate the new column (β, α, β₊) of the Lanczos matrix into triangular form.
        above, pivot = c * c_old * s.beta + sine * alpha, c * alpha - sine * c_old * s.beta
        diagonal = jnp.hypot(pivot, beta)
        c_new, s_new = pivot / diagonal, beta / diagonal
        w_new = scaled(1 / diagonal, add_scaled(add_scaled(v, -above, w), -s_old * s.beta, w_old))
        residual = -s_new * s.residual
        return _Minres(
            add_scaled(s.solution, c_new * s.residual, w_new),
            (v, scaled(1 / beta, u)),
            (w, w_new),
            (c, c_new),
            (sine, s_new),
            beta,
            residual,
            s.products + 1,
            ~(jnp.abs(residual) > tolerance * size),
        )

    none, zero, one = zeros_like(target), jnp.zeros_like(size), jnp.ones_like(size)
    lanczos = (none, scaled(1 / size, target))
    start = _Minres(
        none, lanczos, (none, none), (one, one), (zero, zero), zero, size, jnp.int32(0), size == 0
    )
    end = lax.while_loop(lambda s: ~s.done & (s.products < limit), iterate, start)
    return scaled(jnp.where(end.done, 1, jnp.nan), end.solution)
