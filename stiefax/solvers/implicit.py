"""Derivatives of a solution with respect to the cost's data, by the implicit function theorem.

A critical point satisfies grad f(U, θ) = 0, so its change solves Hess f[dU] = −Proj(d∇f). Nothing
of the iteration is stored.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._scan import scan
from .._types import PyTree
from ..geometry.vectors import Vector, add_scaled, from_real, scaled, to_real
from ..methods.krylov import minres
from ..objectives.objective import Objective
from ..objectives.scaling import ScaledPoint
from ..terms.multipliers import MethodOfMultipliers
from ..terms.saddle import SaddleFunction
from ..tracing.jaxprs import perturbed
from .result import Result
from .state import presented
from .task import Task

Solve = Callable[[Task, Vector], Result]  # from a packed start to a packed result


def differentiable_solve(solve: Solve, task: Task, arrays: list) -> Result:
    """Solve from the arrays of a user's start, and return the result in the user's form."""
    return presented(task, _solve(solve, task, task.space.pack(arrays)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(solve: Solve, task: Task, start: Vector) -> Result:
    return solve(task, start)


def _solve_jvp(solve: Solve, primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    outer, result = primals[0].outer, _solve(solve, *primals)
    zero = jax.tree.map(_zero_tangent, result)
    rebuild, data, changes = perturbed(lambda outer: outer, outer, tangents[0].outer)
    if not data:
        return result, zero
    if not isinstance(outer, MethodOfMultipliers):
        point, value, aux = _sensitivities(result.point, lambda x: rebuild(x).cost, data, changes)
        return result, dataclasses.replace(zero, point=point, value=value, aux=aux)
    saddle, pair = SaddleFunction.at(outer.problem, result.point, result.aux.duals)

    def function(data: list) -> SaddleFunction:
        return dataclasses.replace(saddle, problem=rebuild(data).problem)

    change, value, aux = _sensitivities(pair, function, data, changes, rescale_free=False)
    point, duals = saddle.apart(change)
    found = zero.aux._replace(aux=aux, value=value, duals=duals)
    return result, dataclasses.replace(zero, point=point, aux=found)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _sensitivities(
    point: Vector, rebuild: Callable, data: list, data_change: list, rescale_free: bool = True
) -> tuple[Vector, Array, PyTree]:
    """Return the changes of a critical point of `rebuild(data)`, of its value and of its aux."""
    objective = rebuild(data)
    # The point's own change does not change the value, since the gradient is zero.
    value_gradient = jax.grad(lambda data: rebuild(data)(point)[0])(data)
    value_change = sum(
        jnp.sum(g * d).real.astype(objective.dtype)
        for g, d in zip(value_gradient, data_change, strict=True)
    )
    try:
        push = jax.jvp(
            lambda data: rebuild(data).evaluate(point).gradient, (data,), (data_change,)
        )[1]
    except (TypeError, ValueError) as error:
        raise TypeError(
            "A derivative through the solve needs the derivative of the cost's gradient, which "
            "JAX cannot take here. Write the cost or its gradient in JAX, without callbacks."
        ) from error
    point_change, aux_change = _response(objective, point, push, rescale_free), None
    if jax.eval_shape(objective.__call__, point)[1] is not None:
        inputs, changes = (data, point), (data_change, point_change)
        aux_change = jax.jvp(lambda data, point: rebuild(data)(point)[1], inputs, changes)[1]
    return point_change, value_change, aux_change  # type: ignore[return-value]


def _response(objective: Objective, point: Vector, push: Vector, rescale_free: bool) -> Vector:
    """Return the derivative of a critical point whose Euclidean gradient changes by `push`."""
    space = objective.space
    local = ScaledPoint.at(objective, point, with_hessian=True, rescale_free=rescale_free)
    problem, iterate, hessian = local.problem, local.iterate, local.hessian
    point = iterate.point
    # Along the flat directions of a degenerate minimum, the remaining gradient leaves a trace in
    # the target, which H⁻¹ would blow up. A shift above that level bounds it.
    scale = space.total(local.gradient_scales)
    rounding = 100 * problem.epsilon * (scale + space.total(iterate.normal_norms))
    shift = (rounding + jnp.minimum(30 * iterate.grad_norm, 1e-3 * scale)) / space.size(point)
    tolerance = jnp.clip(jnp.nan_to_num(iterate.grad_norm / scale), problem.epsilon**0.75, 1e-4)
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

        passes = scan(refine, space.tangent(point, from_real(parts)), tolerances)[1]
        return to_real(space.tangent(point, tuple(x.sum(axis=0) for x in passes)))

    target = to_real(scaled(-1 / problem.unit, space.tangent(point, problem.rescale(push))))
    change = lax.custom_linear_solve(operator, target, inverse, symmetric=True)
    # This projection changes nothing to first order. To second, it adds the manifold's curvature.
    return problem.rescale(space.tangent(point, from_real(change)))


def _zero_tangent(x: Array) -> Array | np.ndarray:
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(x.shape, jax.dtypes.float0)
