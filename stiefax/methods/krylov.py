"""Matrix-free solvers for symmetric operators on a tangent space."""

import math
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from ..geometry.space import Space
from ..geometry.vectors import Operator, Vector, add_scaled, scaled, zeros_like
from ..objectives.problem import Problem

_MOST_PRODUCTS = 5000  # of one Newton step: a longer solve gains less than a new linearisation


class Truncated(NamedTuple):
    """The state of truncated conjugate gradients on the model ⟨g, z⟩ + ⟨z, Hz⟩/2."""

    step: Vector
    model: Array  # the model's value at `step`
    direction: Vector  # the last search direction
    on_boundary: Array
    products: Array
    residual: Vector
    square: Array  # ⟨residual, preconditioned residual⟩
    done: Array


def truncated_cg(
    problem: Problem,
    hessian: Operator,
    gradient: Vector,
    radius: xp.Number,
    reduction: xp.Number,
    most_products: Array | int,
    precondition: Operator = lambda vector: vector,
) -> Truncated:
    """Minimise the model within ‖z‖ ≤ radius (Steihaug and Toint; Nocedal and Wright, 7.2).

    It stops when the residual has shrunk by `reduction`, after `most_products` products, or at the
    boundary, to which it also follows a direction of negative curvature.
    """
    space = problem.space
    target = reduction * space.norm(gradient)
    # In floating point, conjugate gradients can need more steps than the dimension.
    limit = xp.minimum(min(2 * space.dimension + 10, _MOST_PRODUCTS), most_products)

    def iterate(s: Truncated) -> Truncated:
        z, d = s.step, s.direction
        Hd = hessian(d)
        curvature = space.inner(d, Hd)
        zd, dd, room = space.inner(z, d), space.inner(d, d), radius**2 - space.inner(z, z)
        to_boundary = (xp.sqrt(zd**2 + dd * room) - zd) / dd
        leaves = (curvature <= 0) | (s.square / curvature >= to_boundary)
        alpha = xp.where(leaves, to_boundary, s.square / curvature)
        residual = add_scaled(s.residual, alpha, Hd)
        ascent = precondition(residual)
        square = space.inner(residual, ascent)
        return Truncated(
            step=add_scaled(z, alpha, d),
            model=s.model - alpha * s.square + alpha**2 * curvature / 2,
            direction=add_scaled(scaled(-1, ascent), square / s.square, d),
            on_boundary=leaves,
            products=s.products + 1,
            residual=residual,
            square=square,
            done=leaves
            | ~(space.norm(residual) > target)
            | ~(square > 0)
            | (s.products + 1 >= limit),
        )

    ascent, no = precondition(gradient), xp.FALSE
    square = space.inner(gradient, ascent)
    zero, count = xp.zeros_like(square), xp.integer(0)
    start = Truncated(
        zeros_like(gradient),
        zero,
        scaled(-1, ascent),
        no,
        count,
        gradient,
        square,
        (square <= 0) | (limit < 1),
    )
    return xp.while_loop(lambda s: ~s.done & problem.has_time(), iterate, start)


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
        diagonal = xp.hypot(pivot, beta)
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
            ~(abs(residual) > tolerance * size),
        )

    none, zero, one = zeros_like(target), xp.zeros_like(size), xp.ones_like(size)
    lanczos = (none, scaled(1 / size, target))
    start = _Minres(
        none, lanczos, (none, none), (one, one), (zero, zero), zero, size, xp.integer(0), size == 0
    )
    end = xp.while_loop(lambda s: ~s.done & (s.products < limit), iterate, start)
    return scaled(xp.where(end.done, 1, math.nan), end.solution)
