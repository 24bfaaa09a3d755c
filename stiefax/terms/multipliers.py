"""The method of multipliers (Nocedal and Wright, section 17.3; Liu and Boumal, 2020).

Each outer iteration minimises an augmented Lagrangian, and then updates its duals. These are always
subgradients at some z. So the optimality conditions hold once the gradient is small and each z is
near its c(x), which makes for feasibility and complementarity.
"""

import functools

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._values import static, value_class
from ..geometry.variables import to_users
from ..geometry.vectors import Vector
from ..objectives.objective import Objective
from ..objectives.outer import OuterMethod, Presented, Progress, Solution, Subproblem, Tolerances
from ..objectives.problem import Iterate
from ..objectives.scaling import ACCEPTABLE, ScaledPoint, default_rtol
from .composite import Composite, Part
from .envelope import proximal_maps
from .interior import Interior
from .lagrangians import Augmented, TermValues
from .parameters import Parameters
from .penalties import MultiplierState
from .scales import TermScales

_REDUCTION = 0.03  # of the gradient in a subproblem, until the duals settle: below that of the gap
_WIDEST_GAP = 1e-4  # that an atol allows
# Continuation: the share of the weights in a first subproblem, and the reduction of its gradient.
_FIRST_SHARE, _FIRST_REDUCTION = 0.3, 0.003
_SUSPECT = 2  # idle outer iterations, after which a saddle may be what holds a gap open


@value_class
class MethodOfMultipliers(OuterMethod):
    parts: tuple[Part, ...]
    uses_continuation: bool = static(default=False)

    @functools.cached_property
    def problem(self) -> Composite:
        return Composite(self.cost, self.parts)

    @property
    def is_valid(self) -> Array:
        return xp.stack([part.term.is_valid for part in self.parts]).all()

    @property
    def most_evaluations(self) -> int:
        to_choose = ScaledPoint.least_evaluations(self.cost) + Parameters.evaluations(self.problem)
        return to_choose + bool(self.problem.proximal_leaves)

    def initial(self, point: Vector) -> tuple[MultiplierState, TermValues]:
        space, like = self.cost.space, point[0]
        parameters, arrays = Parameters.placeholder(self.problem, like), space.split(point)
        values = TermValues(
            aux=self.cost.blank_aux(like),
            value=xp.astype(np.nan, self.cost.dtype),
            violations=xp.full((len(self.parts),), np.nan, space.dtype, like),
            duals=parameters.duals,
            proximal_points={j: arrays[j] for j in self.problem.proximal_leaves},
            normals=parameters.normals,
            is_too_long=xp.FALSE,
            is_sparse=xp.FALSE,
        )
        start = Solution(point, values, xp.full((), np.nan, space.dtype, like))
        return MultiplierState.init(parameters, start, Interior.init(self.parts, start)), values

    def objective(self, state: MultiplierState) -> Objective:
        return state.parameters.objective(self.problem, state.margins)

    def next_subproblem(
        self, state: MultiplierState, last: Solution, was_blocked: Array, tolerances: Tolerances
    ) -> Subproblem:
        state, goes_back = state.at_precision(self.cost.is_double), xp.FALSE
        if (interior := state.interior) is not None:
            goes_back = was_blocked & interior.may_retreat
            last = xp.select(goes_back, interior.anchor, last)
            state = xp.select(goes_back, state.stiffened(interior.parts), state)
        problem, found = self.problem, last.aux
        scales = TermScales.at(problem, last.point)
        residuals, gaps, is_met = self._gaps(state, scales, found, tolerances)
        is_due = state.is_stale | found.is_too_long | ~is_met.all()

        def renewed() -> MultiplierState:
            last_gaps = self._relative(state.residuals, scales)
            new = state.updated(residuals, gaps, last_gaps, is_met, found.is_too_long)
            duals = xp.select(found.is_too_long, state.parameters.duals, found.duals)
            factors = new.penalty_factors, new.length_factor
            parameters = Parameters.at(problem, scales, last.point, duals, *factors)
            if self.uses_continuation:
                eases = (state.iterations == 0) & self._is_dense_and_far(scales, last.point)
                share = xp.where(eases, _FIRST_SHARE, parameters.share)
                new, parameters = new._replace(is_stale=eases), parameters._replace(share=share)
            if interior is not None:
                tolerance = self._gap_tolerance(state, scales, tolerances)
                new = new._replace(interior=interior.updated(goes_back, last, scales, tolerance))
            return new._replace(parameters=parameters)

        kept = state._replace(parameters=state.parameters._replace(normals=found.normals))
        state = xp.cond(is_due, renewed, lambda: kept)
        evaluations = scales.of_cost.evaluations
        evaluations += Parameters.evaluations(problem) * xp.integer(is_due)  # type: ignore[assignment]
        scale = scales.gradient_scale
        return Subproblem(
            self.objective(state),
            last.point,
            state,
            is_due,
            goes_back,
            evaluations,
            scales.variation,
            scale,
            scales,
        )

    def _is_dense_and_far(self, scales: TermScales, point: Vector) -> Array:
        """From such a start, full weights would keep the entries that chance made largest."""
        space, of_cost = self.cost.space, scales.of_cost
        is_far = of_cost.iterate.grad_norm > space.total(of_cost.gradient_scales) / 10
        arrays = space.split(to_users(space, point))
        sizes = [abs(arrays[j]) for j in self.problem.proximal_leaves]
        is_dense = [(x.min() > 0) & (4 * x.mean() ** 2 > (x**2).mean()) for x in sizes]
        return is_far & xp.stack(is_dense).all()

    def _relative(self, residuals: tuple, scales: TermScales) -> Array:
        pairs = zip(residuals, scales.slopes, strict=True)
        return xp.stack([xp.astype((x / slope).max(), self.cost.space.dtype) for x, slope in pairs])

    def _gap_tolerance(
        self, state: MultiplierState, scales: TermScales, tolerances: Tolerances
    ) -> Array:
        rtol, atol, is_default = tolerances
        rtol = xp.where((state.idle >= _SUSPECT) & is_default, ACCEPTABLE * rtol, rtol)
        # atol is in the units of the gradient, so a gap gets the same share of its own scale.
        share = xp.clip(atol / scales.gradient_scale, 100 * self.cost.epsilon, _WIDEST_GAP)
        return xp.maximum(rtol, xp.where(atol > 0, share, 0))

    def _gaps(
        self, state: MultiplierState, scales: TermScales, found: TermValues, tolerances: Tolerances
    ) -> tuple[tuple, Array, Array]:
        """Return the residuals and the gap of each part, and whether it is within the tolerance."""

        def residual(new: Array, old: Array, rho: Array | None, margin: Array | None) -> Array:
            if rho is None:
                return xp.zeros_like(new.real)
            return abs(new - old) / rho + (0 if margin is None else xp.where(new > 0, margin, 0))

        margins = state.margins or [None] * len(self.parts)
        residuals = tuple(map(residual, found.duals, *state.parameters[:2], margins))
        gaps = self._relative(residuals, scales)
        return residuals, gaps, gaps <= self._gap_tolerance(state, scales, tolerances)

    def review(
        self,
        subproblem: Subproblem,
        iterate: Iterate,
        solution: Solution,
        has_stalled: Array,
        is_stationary: Array,
        tolerances: Tolerances,
    ) -> tuple[MultiplierState, Progress]:
        state, found = subproblem.state, solution.aux
        _, gaps, is_met = self._gaps(state, subproblem.scales, found, tolerances)
        is_satisfied = is_met.all() & ~found.is_too_long & ~state.is_stale
        softens = has_stalled & ~(is_stationary & is_satisfied) & (state.penalty_factors.max() > 1)
        state = xp.select(softens, state.softened(), state)
        is_nearer = ~(found.violations.max() > state.least_violation.aux.violations.max())
        is_feasible = (found.violations == 0) | (gaps <= ACCEPTABLE * default_rtol(self.cost))
        state = state._replace(
            least_violation=xp.select(is_nearer, solution, state.least_violation),
            was_feasible=state.was_feasible | is_feasible.all(),
        )
        reduction = xp.where(state.parameters.share < 1, _FIRST_REDUCTION, _REDUCTION)
        return state, Progress(
            is_satisfied=is_satisfied,
            must_renew=softens | found.is_too_long,
            is_exhausted=state.is_exhausted,
            is_infeasible=state.is_exhausted & state.gap_persists & ~state.was_feasible,
            suspects_saddle=state.idle == _SUSPECT,
            least_reduction=xp.where(is_satisfied, 0, xp.astype(reduction, gaps.dtype)),
        )

    def finalize(
        self, state: MultiplierState, last: Solution, has_failed: Array
    ) -> tuple[Solution, int]:
        """Return the point of least violation after a failure, and one with exact zeros."""
        goes_back = has_failed & state.is_exhausted & state.gap_persists
        last = xp.select(goes_back, state.least_violation, last)
        return (
            (self._made_sparse(state.parameters, last), 1)
            if self.problem.proximal_leaves
            else (last, 0)
        )

    def _made_sparse(self, parameters: Parameters, last: Solution) -> Solution:
        """Take the proximal step, if that can be made feasible."""
        space, found = self.cost.space, last.aux
        users = to_users(space, last.point)
        arrays, works = space.split(users), xp.isfinite(found.value)
        for j, leaf in proximal_maps(self.problem, users, parameters.lengths).items():
            restored, is_feasible = leaf.restored(found.proximal_points[j])
            arrays[j], works = xp.where(is_feasible, restored, arrays[j]), works & is_feasible
        point = space.join([B.whiten(U) for (_, B), U in zip(space.parts, arrays, strict=True)])
        new = Augmented.of(self.problem, *parameters[:2]).evaluate(point).aux
        found = found._replace(
            aux=new.aux, value=new.value, violations=new.violations, is_sparse=xp.TRUE
        )
        return xp.select(
            works & xp.isfinite(new.value), Solution(point, found, last.grad_norm), last
        )

    def present(self, point: Vector, value: Array, aux: TermValues) -> Presented:
        space = self.cost.space
        arrays = jax.tree.leaves(space.unpack(point))
        for j, Y in aux.proximal_points.items():  # a change of variables has blurred the zeros
            arrays[j] = xp.where(aux.is_sparse & (space.leaves[j].unfold(Y) == 0), 0, arrays[j])
        users = space.structure.unflatten(arrays)
        return Presented(users, aux.value, aux.aux, self._by_term(aux.duals), aux.violations.max())

    def _by_term(self, duals: tuple) -> tuple:
        """A term without `of` gets a tree like the point, with None for the free leaves."""
        space, found = self.cost.space, []
        for owner in range(self.parts[-1].owner + 1):
            own = [
                (part, y) for part, y in zip(self.parts, duals, strict=True) if part.owner == owner
            ]
            each = (y for _, y in own)
            if own[0][0].is_implied:
                leaves = [next(each) if leaf.constrained else None for leaf in space.leaves]
                found.append(space.structure.unflatten(leaves))
            else:
                found.append(next(each))
        return tuple(found)

    def smoothed_at(self, point: Vector, duals: list) -> Objective:
        """The penalties are high, so that no direction which a term forbids curves down."""
        factor = xp.where(self.cost.is_double, 1e3, 10.0)
        factors = xp.full((len(self.parts),), factor, self.cost.space.dtype, like=point[0])
        scales = TermScales.at(self.problem, point)
        parameters = Parameters.at(self.problem, scales, point, tuple(duals), factors, 1.0)
        return parameters.objective(self.problem)
