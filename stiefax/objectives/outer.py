"""Outer iterations: the subproblems that stand in for a problem, one after another.

A smooth problem is its own only subproblem. `terms.multipliers` has the other kind.
"""

from typing import NamedTuple

from jax import Array

from .. import _arrays as xp
from .._types import Point, PyTree
from .._values import value_class
from ..geometry.vectors import Vector
from .objective import Objective, TracedCost
from .problem import Iterate


class Tolerances(NamedTuple):
    rtol: Array
    atol: Array
    is_default: bool


class Subproblem(NamedTuple):
    """A smooth objective for the inner iterations."""

    objective: Objective
    point: Vector  # where they start
    state: PyTree = None  # of the outer method
    is_new: Array = xp.FALSE  # whether it differs from the last
    goes_back: Array = xp.FALSE  # to an earlier point, away from where the cost is not finite
    evaluations: Array | int = 0  # made in choosing it
    variation: xp.Number = 0.0  # of the cost over a long way
    gradient_scale: Array | None = None  # of the problem, if its penalties must not count in that
    scales: PyTree = None  # whatever else the outer method measured


class Progress(NamedTuple):
    """What the outer method says of an iterate."""

    is_satisfied: Array = xp.TRUE  # its own conditions hold, so a small gradient is enough
    must_renew: Array = xp.FALSE  # the subproblem is unfit, and the next must be chosen at once
    is_exhausted: Array = xp.FALSE  # further outer iterations will not help
    is_infeasible: Array = xp.FALSE
    suspects_saddle: Array = xp.FALSE
    least_reduction: xp.Number = 0.0  # of the gradient, beyond which the subproblem is not solved


class Solution(NamedTuple):
    point: Vector
    aux: PyTree
    grad_norm: Array


class Presented(NamedTuple):
    """The fields of a `Result` that depend on the outer method."""

    point: Point
    value: Array
    aux: PyTree
    duals: tuple = ()
    breach: Array | None = None


@value_class
class OuterMethod:
    """The outer method of a smooth problem, which has nothing to do."""

    cost: TracedCost

    @property
    def is_valid(self) -> Array:
        """Whether its traced options are in range."""
        return xp.TRUE

    @property
    def most_evaluations(self) -> int:
        """The most that `next_subproblem` and `finalize` make together."""
        return 0

    def initial(self, point: Vector) -> tuple[PyTree, PyTree]:
        """Return its first state, and a placeholder for the aux of its subproblems."""
        return None, self.cost.blank_aux(like=point[0])

    def objective(self, state: PyTree) -> Objective:
        """Return the objective of the current subproblem."""
        return self.cost

    def next_subproblem(
        self, state: PyTree, last: Solution, was_blocked: Array, tolerances: Tolerances
    ) -> Subproblem:
        """Choose it where the inner iterations ended. `was_blocked` says that NaN ended them."""
        return Subproblem(self.cost, last.point)

    def review(
        self,
        subproblem: Subproblem,
        iterate: Iterate,
        solution: Solution,
        has_stalled: Array,
        is_stationary: Array,
        tolerances: Tolerances,
    ) -> tuple[PyTree, Progress]:
        """Return its next state, and its progress at an iterate of the subproblem."""
        return None, Progress()

    def finalize(self, state: PyTree, last: Solution, has_failed: Array) -> tuple[Solution, int]:
        """Return what a solve that ends here is to return, and the evaluations made."""
        return last, 0

    def present(self, point: Vector, value: Array, aux: PyTree) -> Presented:
        return Presented(self.cost.space.unpack(point), value, aux)

    def smoothed_at(self, point: Vector, duals: list) -> Objective:
        """Return a smooth objective that has the end of a solve for a critical point."""
        return self.cost
