"""Section 3 of the paper: the conditions for a critical point."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._sharding import partitioned_by_compiler
from ..geometry.linalg import adjoint, gram, hermitian, matmul
from ..methods.objective import Objective
from ..solvers.preparation import prepare
from ..solvers.settings import checked_rtol
from ..solvers.site import GRACE, Site
from ..tracing.compiling import run_compiled


class Criticality(NamedTuple):
    """The residuals of the paper's three conditions, as Frobenius norms over all leaves.

    Attributes:
        symmetry: Condition (i), ‖Uᴴ∇G − ∇GᴴU‖.
        span: Condition (ii), ‖∇G − UUᴴ∇G‖. The gradient of a free leaf counts here.
        feasibility: Condition (iii), ‖UᴴU − I‖.
        multipliers: Σ(U) for each constrained leaf, and `None` for each free one.
        is_critical: Whether all three hold within the tolerance, as a boolean array.
    """

    symmetry: Array
    span: Array
    feasibility: Array
    multipliers: Any
    is_critical: Array


@partitioned_by_compiler
def check_critical(
    cost: Callable,
    U: Any,
    args: Any = (),
    *,
    constrained: Any = None,
    rtol: Any = None,
    has_aux: bool = False,
) -> Criticality:
    """Test whether `U`, exactly as given, is a critical point of `cost`.

    `rtol` means what it does in `minimize`, and also bounds the infeasibility. Its default is
    looser, 1e-6 in float64 and 1e-4 in float32, so a default solve that converged passes.
    """
    objective, arrays = prepare(cost, U, args, constrained, has_aux, "U")
    return run_compiled(_check, objective, arrays, checked_rtol(rtol))


def is_critical(site: Site, feasibility: Array, rtol: Any) -> Array:
    problem, here = site.problem, site.here
    default = 1e-6 if problem.objective.is_double else 1e-4
    tolerance = problem.number(default if rtol is None else rtol)
    small = site.excess(tolerance, GRACE if rtol is None else 0) <= 1
    allowed = jnp.maximum(tolerance, 100 * problem.epsilon) * problem.space.size(here.point)
    return here.is_finite & small & (feasibility <= allowed)


def _check(objective: Objective, arrays: list, rtol: Any) -> Criticality:
    space = objective.space
    cost = dataclasses.replace(objective, space=dataclasses.replace(space, metrics=()))
    U, BU = cost.space.pack(arrays), space.join(space.each(lambda B, U: B.times(U), arrays))
    site = Site.at(objective, space.pack(arrays))
    gradient = cost.gradient(U) if space.metrics else site.ambient
    products = space.map(gram, lambda *_: None, U, gradient)
    asymmetry = space.map(lambda S, _: S - adjoint(S), lambda _, g: 0 * g, products, gradient)
    outside = space.map(
        lambda BU, G, S: G - matmul(BU, S), lambda x, g, _: g, BU, gradient, products
    )
    feasibility = space.feasibility(arrays)
    return Criticality(
        symmetry=space.safe_norm(asymmetry),
        span=space.safe_norm(outside),
        feasibility=feasibility,
        multipliers=space.structure.unflatten(
            space.split(space.map(hermitian, lambda _: None, products))
        ),
        is_critical=is_critical(site, feasibility, rtol),
    )
