"""Prove that a point is a global minimum."""

import dataclasses
import math

import jax
import numpy as np

from .. import _arrays as xp
from .._types import Args, Cost, Mask, Point
from .._values import check_number
from ..execution.controls import Controls
from ..execution.minimize import solve
from ..geometry.generalized import with_linear_metrics
from ..geometry.leaves import as_array, is_typed_array
from ..geometry.linalg import epsilon
from ..geometry.vectors import Vector
from ..objectives.objective import TracedCost
from ..objectives.preparation import prepare
from ..solvers.settings import Options
from ..solvers.task import Task
from ..tracing.compiling import is_direct
from ..tracing.host import to_host
from ..tracing.programs import without_custom_derivatives

_ROUNDING = 16  # the error of the bound, in ε times the terms of the cost
_CRITICAL = 1e-3  # of the gap asked for: the most that the gradient may add to it unpolished
_POLISH = 2000  # evaluations at most


@dataclasses.dataclass(frozen=True)
class Certificate:
    """What `certify` proved. It prints as a sentence.

    Attributes:
        value: The cost at the point.
        lower_bound: No point of the manifold is below it. It may be −∞.
        gap: The value less the bound.
        is_global: Whether the gap is within `rtol` of the cost's scale.

    Example:
        >>> print(f"{sx.certify(jnp.sum, jnp.eye(4, 1)).lower_bound:.4f}")
        -2.0000
    """

    value: float
    lower_bound: float
    gap: float
    is_global: bool

    def __repr__(self) -> str:
        if self.is_global:
            return f"Proved global: {self.value:.10g} is within {self.gap:.2g} of the minimum."
        if self.lower_bound == -math.inf:
            found = "no lower bound was found, as the free leaves may let the cost fall without end"
        else:
            found = f"it is at most {self.gap:.4g} above the minimum"
        return (
            f"Not proved: the value is {self.value:.10g}, and {found}. The point may still be "
            "global, since duality can leave a gap. Try more starts with stiefax.multistart, or "
            "solve at a higher rank and round."
        )


def certify(
    cost: Cost, point: Point, args: Args = (), *, constrained: Mask = None, rtol: float = 1e-6
) -> Certificate:
    """Bound the global minimum of a cost of degree at most 2 from below, by Lagrangian duality.

    It searches for multipliers of UᴴU = I and of UUᴴ ⪯ I that make the Lagrangian convex. With the
    former alone this is the certificate of SE-Sync (Rosen, Carlone, Bandeira and Leonard, 2019) and
    of Burer and Monteiro's max-cut. The latter is from Anstreicher and Wolkowicz (2000). It works
    in float64 whatever the point is, and the proof holds up to rounding.

    Args:
        cost: A JAX function that is a polynomial of degree at most 2 in the point.
        point: A point of the manifold. It need not be critical.
        args: As for `minimize`.
        constrained: As for `minimize`.
        rtol: The gap that counts as none, relative to the cost's scale. That is |value|, but at
            most how much the cost varies over the manifold, and at least a small part of that.

    Returns:
        A `Certificate`.

    Raises:
        ValueError: If the degree is higher or unknown, or the point is not on the manifold.

    Example:
        >>> A = jnp.diag(jnp.arange(1.0, 6))
        >>> cost = lambda U: jnp.trace(U.T @ A @ U)
        >>> print(*(sx.certify(cost, jnp.eye(5, 2, k)).is_global for k in (0, -1)))
        True False
    """
    from .bounds import lower_bound  # these import much of SciPy
    from .lagrangian import Lagrangian

    check_number("rtol", rtol, "a non-negative number", lambda x: x >= 0)
    if not is_direct((cost, point, args, rtol)):
        raise TypeError("certify gives its answer in words, so call it outside jit or vmap.")
    leaves, structure = jax.tree.flatten(point, is_leaf=is_typed_array)
    arrays = [np.asarray(as_array(x, "point")) for x in leaves]
    rounding = max((epsilon(x.dtype) for x in arrays if x.dtype.kind in "fc"), default=0.0)
    if not jax.enable_x64.value:
        rounding = max(rounding, epsilon(np.float32))
    wide = jax.tree.unflatten(structure, [x.astype(np.result_type(x.dtype, float)) for x in arrays])
    with jax.enable_x64(True), np.errstate(all="ignore"):
        objective, arrays = _quadratic(cost, wide, args, constrained)
        packed = _feasible(objective, arrays, rounding)
        at_point = Lagrangian(objective, packed)
        if not math.isfinite(value := at_point.value):
            raise ValueError(f"The cost is {value} at the point, so there is nothing to prove.")
        # In a zero-residual problem the value is no scale, and the point's own error sets the gap.
        variation = at_point.variation
        gap = float(rtol) * min(max(abs(value), max(1e-6, 1e5 * rounding) * variation), variation)
        whole, bound = at_point, lower_bound(at_point, gap)
        slope = np.linalg.norm(whole.gradient[whole.is_constrained])
        if not bound >= value - gap and slope * whole.columns**0.5 > _CRITICAL * gap:
            whole = Lagrangian(objective, _polished(objective, packed))
            bound = np.fmax(bound, lower_bound(whole, gap))
        largest = max(abs(value), abs(whole.value))
        error = _ROUNDING * objective.epsilon * (largest + whole.norm * whole.columns)
        bound = float(np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf))
    bound = min(bound, value) - error
    return Certificate(value, bound, value - bound, bool(value - bound <= gap + 2 * error))


def _quadratic(cost: Cost, point: Point, args: Args, constrained: Mask) -> tuple[TracedCost, list]:
    objective, arrays = prepare(cost, point, args, constrained, name="point")
    function, degree = objective.function, objective.function.program.degree
    if degree.value > 2:
        kind = (
            "may be no polynomial" if degree.value == math.inf else f"has degree {degree.value:g}"
        )
        raise ValueError(
            f"certify needs a cost of degree at most 2, but this one {kind}, because of the "
            f"operation `{degree.origin}`. Write it with sums and products of the point's entries."
        )
    if any(
        name.startswith("custom_") and name.endswith("_call")
        for name in function.program.operations
    ):
        # The proof must rest on the values, and not on a derivative that the user has claimed.
        function = without_custom_derivatives(function)
    space = with_linear_metrics(objective.space)
    # A cost that may round to single precision is taken to, which can only lower the bound.
    is_single = None if objective.is_single is None else xp.TRUE
    objective = dataclasses.replace(objective, function=function, space=space, is_single=is_single)
    return to_host(objective), arrays


def _feasible(cost: TracedCost, arrays: list, rounding: float) -> Vector:
    """Return the point packed, or raise if it is further off than its dtype explains."""
    space = cost.space
    distance = space.feasibility(arrays)
    if not distance <= max(1e-6, 1000 * rounding) * space.radius or not all(
        np.isfinite(x).all() for x in arrays
    ):
        raise ValueError(
            f"The point is not on the manifold (‖UᴴU − I‖ = {distance:.2g}), or is not finite. "
            "Call stiefax.project(point, constrained) first."
        )
    return space.project(space.pack(arrays))


def _polished(cost: TracedCost, point: Vector) -> Vector:
    """Any multipliers give a bound, and those of a critical point nearby give a better one."""
    space = cost.space
    task = Task.of(cost, Options(rtol=1e-12, max_evaluations=_POLISH))
    result = solve(task, jax.tree.leaves(space.unpack(point)), Controls(jit=False))
    return space.project(space.pack(to_host(jax.tree.leaves(result.point))))
