"""Section 3 of the paper: the conditions for a critical point."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from .._sharding import partitioned_by_compiler
from .._types import Args, Cost, Mask, Point, Scalar
from ..geometry.linalg import adjoint, gram, hermitian, matmul
from ..geometry.variables import without_metrics
from ..geometry.vectors import Vector
from ..objectives.entry import takes_cost
from ..objectives.external import ExternalCost
from ..objectives.objective import Objective, TracedCost
from ..objectives.precision import with_measured_precision
from ..objectives.preparation import prepare
from ..objectives.scaling import ACCEPTABLE, ScaledPoint
from ..solvers.second_order import is_near_critical
from ..solvers.settings import checked_rtol
from ..terms.binding import parts_of
from ..terms.composite import Composite
from ..terms.kinds import Term
from ..terms.lagrangians import Lagrangian
from ..terms.optimality import best_lagrangian
from ..tracing.host import run_soonest

# A check on the host takes about 1/500 of the time to compile it, and as much again for so many
# entries. With terms it is a search of some hundred steps.
_SHARE, _ENTRIES, _WITH_TERMS = 2e-3, 20_000, 20


class Criticality(NamedTuple):
    """The residuals of the paper's three conditions, as Frobenius norms over all leaves.

    Attributes:
        symmetry: Condition (i), ‖Uᴴ∇G − ∇GᴴU‖.
        span: Condition (ii), ‖∇G − UUᴴ∇G‖. The gradient of a free leaf counts here.
        feasibility: Condition (iii), ‖UᴴU − I‖.
        multipliers: Σ(U) for each constrained leaf, and `None` for each free one.
        is_critical: Whether all three hold within the tolerance, as a boolean array.

    Example:
        >>> print(sx.check_critical(jnp.sum, jnp.full(4, 0.5)).is_critical)
        True
    """

    symmetry: Array
    span: Array
    feasibility: Array
    multipliers: Point
    is_critical: Array


@takes_cost
@partitioned_by_compiler
def check_critical(
    cost: Cost,
    U: Point,
    args: Args = (),
    *,
    constrained: Mask = None,
    rtol: Scalar | None = None,
    has_aux: bool = False,
    terms: Sequence[Term] = (),
) -> Criticality:
    """Test whether `U`, exactly as given, is a critical point of `cost`.

    A small gradient is not enough: as at the end of a solve, Newton's step must be short, and must
    promise next to no decrease. An `rtol` above the default tests the gradient alone.

    With `terms`, it first finds the duals that fit best, and ∇G is that of their Lagrangian. Then
    `is_critical` also needs the constraints to hold, and the duals to be complementary.

    Args:
        cost: As for `minimize`.
        U: The point.
        args: As for `minimize`.
        constrained: As for `minimize`.
        rtol: As for `minimize`; it also bounds the infeasibility. Its default is looser, 1e-6 in
            float64 and 1e-4 in float32, so a default solve that converged passes.
        has_aux: As for `minimize`.
        terms: As for `minimize`.

    Returns:
        A `Criticality`.

    Example:
        >>> print(sx.check_critical(lambda u: u[0], jnp.array([1.0, 0, 0])).is_critical)
        True
    """
    objective, arrays = prepare_point(cost, U, args, constrained, has_aux)
    if parts := parts_of(terms, objective, args, arrays):
        problem, share = Composite(objective, parts), _WITH_TERMS * _share(objective)
        return run_soonest(_check_with_terms, problem, arrays, checked_rtol(rtol), share=share)
    return criticality(objective, arrays, checked_rtol(rtol))


def criticality(cost: TracedCost, arrays: list, rtol: Scalar | None = None) -> Criticality:
    return run_soonest(_check, cost, arrays, rtol, share=_share(cost))


def _share(cost: TracedCost) -> float:
    return _SHARE * (1 + cost.space.entries / _ENTRIES) * (not isinstance(cost, ExternalCost))


def prepare_point(
    cost: Cost, U: Point, args: Args, constrained: Mask, has_aux: bool
) -> tuple[TracedCost, list]:
    """Do as `prepare`, and hold the cost to the precision that a solve would."""
    objective, arrays = prepare(cost, U, args, constrained, has_aux, "U")
    return with_measured_precision(objective, arrays), arrays


def is_critical(local: ScaledPoint, feasibility: Array, rtol: Scalar | None) -> Array:
    """The gradient must be small. Unless rtol is loose, Newton's model must agree too."""
    objective, iterate = local.problem.objective, local.iterate
    tolerance = _tolerance(objective, rtol)
    holds = local.scaled_residual(tolerance, ACCEPTABLE if rtol is None else 0) <= 1
    holds &= iterate.is_finite & _is_feasible(objective, iterate.point, feasibility, rtol)
    is_strict = (tolerance <= _tolerance(objective, None)) & (objective.space.dimension > 0)
    return xp.when(holds & is_strict, lambda: is_near_critical(local), holds)


def _tolerance(objective: Objective, rtol: Scalar | None) -> Array:
    default = xp.where(objective.is_double, 1e-6, 1e-4)
    return xp.astype(default if rtol is None else rtol, objective.space.dtype)


def _is_feasible(
    objective: Objective, point: Vector, feasibility: Array, rtol: Scalar | None
) -> Array:
    allowed = xp.maximum(_tolerance(objective, rtol), 100 * objective.epsilon)
    return feasibility <= allowed * objective.space.size(point)


def _check_with_terms(problem: Composite, arrays: list, rtol: Scalar | None) -> Criticality:
    cost, point = problem.cost, problem.space.pack(arrays)
    lagrangian, holds = best_lagrangian(problem, point, _tolerance(cost, rtol))
    found = _residuals(lagrangian, arrays, lagrangian.evaluate(point).gradient)
    is_valid = xp.stack([part.term.is_valid for part in problem.parts]).all()
    is_feasible = _is_feasible(cost, point, found.feasibility, rtol)
    return found._replace(is_critical=holds & is_valid & is_feasible)


def _check(objective: TracedCost, arrays: list, rtol: Scalar | None) -> Criticality:
    local = ScaledPoint.at(objective, objective.space.pack(arrays), with_hessian=True)
    found = _residuals(objective, arrays, local.euclidean_gradient)
    return found._replace(is_critical=is_critical(local, found.feasibility, rtol))


def _residuals(objective: TracedCost | Lagrangian, arrays: list, gradient: Vector) -> Criticality:
    space = objective.space
    U, BU = (
        without_metrics(space).pack(arrays),
        space.join(space.each(lambda B, U: B.times(U), arrays)),
    )
    if space.metrics:
        gradient = objective.in_users_coordinates.evaluate(U).gradient
    products = space.map(gram, lambda *_: None, U, gradient)
    asymmetry = space.map(lambda S, _: S - adjoint(S), lambda _, g: 0 * g, products, gradient)
    outside = space.map(
        lambda BU, G, S: G - matmul(BU, S), lambda x, g, _: g, BU, gradient, products
    )
    return Criticality(
        symmetry=space.safe_norm(asymmetry),
        span=space.safe_norm(outside),
        feasibility=space.feasibility(arrays),
        multipliers=space.structure.unflatten(
            space.split(space.map(hermitian, lambda _: None, products))
        ),
        is_critical=xp.FALSE,
    )
