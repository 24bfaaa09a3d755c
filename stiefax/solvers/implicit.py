"""Derivatives of a solution with respect to the cost's data, by the implicit function theorem.

A critical point satisfies ∂G(U, θ) = 0, so its change solves H·dU = −tangent(U, d∇G). Nothing of
the iteration is stored.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..geometry.vectors import Vector, add_scaled, from_real, scaled, to_real
from ..methods.krylov import minres
from ..methods.objective import Objective
from .batches import solve_in_chunks
from .result import Result
from .site import Site
from .task import Task


def differentiable_solve(task: Task, arrays: list) -> Result:
    """Solve from the arrays of a user's start, and return the result in the user's form."""
    return task.presented(_solve(task, task.objective.space.pack(arrays)))


@jax.custom_jvp
def _solve(task: Task, start: Vector) -> Result:
    return solve_in_chunks(task, start)


def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    task, result = primals[0], _solve(*primals)
    change = jax.tree.map(_zero_tangent, result)
    moving = perturbed(lambda objective: objective, task.objective, tangents[0].objective)
    return result, changed(task, result, change, *moving) if moving[1] else change


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@functools.singledispatch
def changed(task: Task, result: Result, zero: Result, *moving: Any) -> Result:
    """Return the change of a result, given one of zero and what `perturbed` returns."""
    point, value, aux = sensitivities(result.point, *moving)
    return dataclasses.replace(zero, point=point, value=value, aux=aux)


def sensitivities(
    point: Vector, rebuild: Callable, data: list, data_change: list, rescaled: bool = True
) -> tuple[Vector, Any, Any]:
    """Return the changes of a critical point of `rebuild(data)`, of its value and of its aux."""
    objective = rebuild(data)
    # The point's own motion does not change the value, since ∂G = 0.
    value_gradient = jax.grad(lambda data: rebuild(data)(point)[0])(data)
    value_change = sum(
        jnp.sum(g * d).real.astype(objective.dtype)
        for g, d in zip(value_gradient, data_change, strict=True)
    )
    try:
        push = jax.jvp(lambda data: rebuild(data).gradient(point), (data,), (data_change,))[1]
    except (TypeError, ValueError) as error:
        raise TypeError(
            "A derivative through the solve needs the derivative of the cost's gradient, which "
            "JAX cannot take here. Write the cost or its gradient in JAX, without callbacks."
        ) from error
    point_change, aux_change = _response(objective, point, push, rescaled), None
    if objective.has_aux:
        inputs, changes = (data, point), (data_change, point_change)
        aux_change = jax.jvp(lambda data, point: rebuild(data)(point)[1], inputs, changes)[1]
    return point_change, value_change, aux_change


def _response(objective: Objective, point: Vector, push: Vector, rescaled: bool) -> Vector:
    """Return the motion of a critical point whose ∇G changes by `push`."""
    space = objective.space
    problem, here, _, scales, hessian, _ = Site.at(objective, point, curved=True, rescaled=rescaled)
    point = here.point
    # Along the flat directions of a degenerate minimum, the remaining gradient leaves a trace in
    # the target, which H⁻¹ would blow up. A shift above that level bounds it.
    scale = space.total(scales)
    rounding = 100 * problem.epsilon * (scale + space.total(here.normal_norms))
    shift = (rounding + jnp.minimum(30 * here.grad_norm, 1e-3 * scale)) / space.size(point)
    tolerance = jnp.clip(jnp.nan_to_num(here.grad_norm / scale), problem.epsilon**0.75, 1e-4)
    shift, tolerances = lax.stop_gradient((shift, jnp.stack([tolerance, problem.number(1e-3)])))

    # The transpose of a complex operator is not its adjoint, so the solve is done on real pairs.
    def operator(parts: list) -> list:
        return to_real(hessian(space.tangent(point, from_real(parts))))

    def inverse(apply: Callable, parts: list) -> list:
        def shifted(vector: Vector) -> Vector:
            return add_scaled(from_real(apply(to_real(vector))), shift, vector)

        def refine(target: Vector, tolerance: Array) -> tuple[Vector, Vector]:
            """Solve with the shift, and leave what the shift took away for the next pass."""
            part = minres(space, shifted, target, tolerance)
            return scaled(shift, part), part

        passes = lax.scan(refine, space.tangent(point, from_real(parts)), tolerances)[1]
        return to_real(space.tangent(point, tuple(x.sum(axis=0) for x in passes)))

    target = to_real(scaled(-1 / problem.unit, space.tangent(point, problem.stretched(push))))
    change = lax.custom_linear_solve(operator, target, inverse, symmetric=True)
    return problem.stretched(from_real(change))


def perturbed(function: Callable, tree: Any, changes: Any) -> tuple[Callable, list, list]:
    """Restrict a function of `tree` to the leaves whose change is not a symbolic zero.

    Returns the restricted function, those leaves and their changes.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        index: change
        for index, change in enumerate(jax.tree.leaves(changes))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def restricted(values: list) -> Any:
        new = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])
        )

    return restricted, [leaves[index] for index in moving], list(moving.values())


def _zero_tangent(x: Array) -> Any:
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(x.shape, jax.dtypes.float0)
