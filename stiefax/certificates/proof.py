"""Bound the gap at a point, and decide whether that makes the point a global minimum."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from ..execution.controls import Controls
from ..execution.minimize import solve
from ..geometry.vectors import Vector, flattened, subtract
from ..solvers.settings import Options
from ..solvers.task import Task
from ..tracing.host import to_host
from .bounds import duality_gap
from .claim import Claim
from .lagrangian import Lagrangian
from .quadratic import DENSE, FLOAT, MARGIN, Mismatch, NoBound, Quadratic, Rounding

_STRICT = 1e-6  # the default rtol. A looser one also lets a lower point lie far away
_SMALL = 1e-3  # the share of a quantity that does not matter beside it
_WELL_SCALED = 1e-9  # the most error beside the variation, if the value is too small to be a scale
_FAR = 0.1  # a distance, as a share of a leaf's size, at which a point is another one
_NEAR = 1e-4, 3e-3  # that at which it is the same, in float64 and float32: what `minimize` promises
_RESOLUTION = 1e-6, 1e-4  # what it mostly leaves along the stiff directions
_SOLVE = Options(rtol=1e-15, max_evaluations=2000)  # to rounding, if that is soon reached
_CONVEX = "All leaves are free, so the gap is what a further solve would gain."
_FAR_AWAY = "That is within rtol, but a point far from this one is lower. Solve on from here."
_SWAMPED = (
    "Not decided: rounding swamps what separates this point from others. Unless the cost is "
    "constant, centre the data, bring their weights closer together, or use float64."
)


class Verdict(NamedTuple):
    value: float
    gap: float
    is_global: bool
    symmetries: int = 0
    obstacle: str = ""


class _End(NamedTuple):
    point: Vector
    value: float


def prove(claim: Claim, rtol: float) -> Verdict:
    value = float(claim.cost.evaluate(claim.point).value)
    if not math.isfinite(value):
        raise ValueError(
            f"The cost is {value} at the point, so there is nothing to prove. Look for NaN or "
            "infinity in its data."
        )
    try:
        return _Proof(claim, rtol).verdict()
    except NoBound as obstacle:
        return Verdict(value, math.inf, False, obstacle=str(obstacle))


def _checked(
    claim: Claim, point: Vector, may_be_sparse: bool = True
) -> tuple[Lagrangian, Rounding]:
    """Return the Lagrangian at a point, and how the float64 values round."""
    quadratic = Quadratic(claim.cost, point, may_be_sparse)
    try:
        rounding = quadratic.check(lambda x: (x, quadratic.evaluate(x)[0]), claim.cost.epsilon)
    except Mismatch:
        if not quadratic.is_sparse:
            raise
        return _checked(claim, point, may_be_sparse=False)  # the pattern was only a hint
    return Lagrangian(quadratic, rounding.relative), rounding


class _Proof:
    def __init__(self, claim: Claim, rtol: float) -> None:
        self.claim, self.rtol = claim, rtol
        problem, self.rounding = _checked(claim, claim.point)
        self.problem, self.noise = problem, self.rounding.nearby
        self.quadratic = quadratic = problem.quadratic
        self.value, self.is_small = quadratic.value, quadratic.position.size <= DENSE
        self.given = _End(claim.point, self.value)
        free, variation = quadratic.position[quadratic.free], problem.variation
        # Free entries alone have no range. A unit of 1 stands in, which can only tighten the test.
        spread = variation if problem.columns else quadratic.weight(np.maximum(abs(free), 1))
        self.enough = rtol * min(abs(self.value), spread)
        self.small = _SMALL * min(abs(self.value), variation if problem.columns else math.inf)
        # Above a minimum of zero, the point's own error is all that there is.
        self.blur = (2 * MARGIN * claim.epsilon) ** 2 * quadratic.weight(free)
        self.own = self.blur + _RESOLUTION[not claim.is_double] ** 2 * variation

    def verdict(self) -> Verdict:
        rounding, (excess, error) = self._users_rounding(), self._bound()
        # Where the minimum lies far below the point, its values may round more coarsely.
        noise = max(self.noise, rounding.nearby, min(excess, rounding.anywhere))
        gap, variation = float(excess + error + noise), self.problem.variation
        is_closed = excess <= self.enough + 2 * error + self.own
        if not self.problem.columns:
            obstacle = "" if is_closed else _CONVEX
        elif not is_closed:
            obstacle = _SWAMPED if excess <= MARGIN * (error + rounding.nearby) else ""
        elif gap <= self.enough + self.small:
            may_be_far = self.is_small and self.rtol <= _STRICT and excess > error
            obstacle = _FAR_AWAY if may_be_far and self._is_lower_far_away() else ""
        else:
            is_resolved = error <= _WELL_SCALED * variation and noise <= _SMALL * variation
            obstacle = "" if is_resolved and self._stands_out(gap) else _SWAMPED
        is_global = bool(is_closed and not obstacle)
        return Verdict(self.value, gap, is_global, self.problem.free.held.size, obstacle)

    def _users_rounding(self) -> Rounding:
        """Check the quadratic against the cost as the user runs it."""
        claim, quadratic = self.claim, self.quadratic
        if claim.cost.function.program is claim.users.function.program:
            return self.rounding

        def values(x: np.ndarray) -> tuple[np.ndarray, float]:
            point, value = claim.as_run(quadratic.packed(x))
            return flattened(point, FLOAT), value

        return quadratic.check(values, float(claim.users.epsilon))

    def _bound(self) -> tuple[float, float]:
        """Return how far the value can be above the minimum, and the rounding error of that."""
        problem, enough = self.problem, self.enough + min(self.own, self.small / 4)
        found = duality_gap(problem, enough), problem.error
        slope = np.linalg.norm(problem.whole_gradient[problem.kept]) * problem.columns**0.5
        if not found[0] <= enough + 2 * problem.error and slope > _SMALL * enough:
            # Any multipliers give a bound, and those of a critical point nearby give a better one.
            nearby, rounding = _checked(self.claim, self._polished.point, self.quadratic.is_sparse)
            fall = self.value - nearby.quadratic.value
            better = fall + duality_gap(nearby, enough), nearby.error + rounding.nearby
            found = better if sum(better) < sum(found) or math.isnan(found[0]) else found
        return (math.inf, 0.0) if math.isnan(sum(found)) else (max(found[0], 0.0), found[1])

    def _solved(self, start: np.ndarray) -> _End:
        cost = self.claim.cost
        arrays = jax.tree.leaves(cost.space.unpack(self.quadratic.packed(start)))
        result = solve(Task.of(cost, _SOLVE), arrays, Controls(jit=False))
        end = cost.space.project(cost.space.pack(to_host(jax.tree.leaves(result.point))))
        return _End(end, float(cost.evaluate(end).value))

    @functools.cached_property
    def _polished(self) -> _End:
        return self._solved(self.quadratic.position)

    def _is_lower_far_away(self) -> bool:
        distance = self.quadratic.space.overshoot(subtract(self._polished.point, self.given.point))
        return bool(distance > _FAR) and self.value - self._polished.value > MARGIN * self.noise

    def _is_same(self, end: _End) -> bool:
        """Tell whether a point has the value of the polished one, or is near to it."""
        quadratic, change = self.quadratic, subtract(end.point, self._polished.point)
        # Free entries may move as far as such a change of the others would take them.
        way = (self.problem.others[0] - quadratic.position)[quadratic.free]
        moved = quadratic.weight(flattened(change, FLOAT)[quadratic.free])
        near = _NEAR[not self.claim.is_double]
        is_near = moved <= near**2 * quadratic.weight(way) + self.blur
        is_near &= bool(quadratic.space.overshoot(change) <= near)
        return is_near or abs(end.value - self._polished.value) <= MARGIN * self.noise

    def _stands_out(self, gap: float) -> bool:
        """Tell whether a value that is within the gap of zero is all the same that of a minimum.

        Beside heavy terms, light ones leave no trace in the Hessian, but they do in the values. So
        a solve from a little way off must return to the same value, and one from afar must end
        there, at a copy of it or clearly above.
        """
        here = self.quadratic.position
        afar = np.where(self.problem.kept, self.quadratic.generic_points[0], here)
        if not self._is_same(self.given):
            return False
        if not self._is_same(self._solved(here + _FAR * (afar - here))):
            return False
        other = self._solved(afar) if self.is_small else self._polished
        rise = other.value - self._polished.value
        return self._is_same(other) or 0 <= rise <= _SMALL**2 * gap or _SMALL * rise > gap
