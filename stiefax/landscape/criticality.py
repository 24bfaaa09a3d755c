"""Section 3 of the paper: the conditions for a critical point."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._sharding import partitioned_by_compiler
from ..geometry.linalg import adjoint, gram, hermitian, matmul
from ..geometry.vectors import Vector
from ..methods.objective import Objective
from ..solvers.preparation import prepare
from ..solvers.settings import checked_rtol
from ..solvers.site import GRACE, Site
from ..terms.binding import bound
from ..terms.composite import Composite
from ..terms.kinds import Term
from ..terms.optimality import best_lagrangian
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
    terms: Sequence[Term] = (),
) -> Criticality:
    """Test whether `U`, exactly as given, is a critical point of `cost`.

    `rtol` means what it does in `minimize`, and also bounds the infeasibility. Its default is
    looser, 1e-6 in float64 and 1e-4 in float32, so a default solve that converged passes.

    With `terms`, it first finds the duals that fit best, and ∇G is that of their Lagrangian. Then
    `is_critical` also needs the constraints to hold, and the duals to be complementary.
    """
    objective, arrays = prepare(cost, U, args, constrained, has_aux, "U")
    objective = bound(terms, objective, args)
    check = _check_with_terms if isinstance(objective, Composite) else _check
    return run_compiled(check, objective, arrays, checked_rtol(rtol))


def is_critical(site: Site, feasibility: Array, rtol: Any) -> Array:
    objective, here = site.problem.objective, site.here
    small = site.excess(_tolerance(objective, rtol), GRACE if rtol is None else 0) <= 1
    return here.is_finite & small & _is_feasible(objective, here.point, feasibility, rtol)


def _tolerance(objective: Objective, rtol: Any) -> Array:
    default = 1e-6 if objective.is_double else 1e-4
    return jnp.asarray(default if rtol is None else rtol).astype(objective.space.dtype)


def _is_feasible(objective: Objective, point: Vector, feasibility: Array, rtol: Any) -> Array:
    allowed = jnp.maximum(_tolerance(objective, rtol), 100 * objective.epsilon)
    return feasibility <= allowed * objective.space.size(point)


def _check_with_terms(objective: Composite, arrays: list, rtol: Any) -> Criticality:
    point = objective.space.pack(arrays)
    lagrangian, holds = best_lagrangian(objective, point, _tolerance(objective, rtol))
    found = _check(lagrangian, arrays, rtol)
    return found._replace(
        is_critical=holds & _is_feasible(objective, point, found.feasibility, rtol)
    )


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
