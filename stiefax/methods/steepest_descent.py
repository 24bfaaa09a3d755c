"""The paper's algorithm."""

import dataclasses
from typing import Any, Self

from .._values import check_instance, value_class
from ..geometry.retractions import PivotedCayley, Retraction
from ..geometry.space import Space
from ..geometry.vectors import scaled
from .base import Check, Method, Trial
from .moves import attempt, move_along
from .problem import Iterate, Problem
from .steps import Armijo, Constant, StepRule


@value_class
class SteepestDescent(Method):
    """Step along −λ∂G. With its defaults this is the algorithm of Birtea, Caşu and Comănescu.

    Args:
        step: The rule for λ: `Constant`, `Armijo` or `BarzilaiBorwein`.
        retraction: The way back to the manifold.
    """

    step: StepRule = Armijo()
    retraction: Retraction = PivotedCayley()
    check = Check.GRADIENT

    def __post_init__(self) -> None:
        super().__post_init__()
        check_instance("step", self.step, StepRule, "Armijo() or stiefax.Constant(0.1)")

    @property
    def rescales(self) -> bool:
        return self.step.adapts

    def traced(self, space: Space) -> Self:
        return dataclasses.replace(self, step=self.step.traced())

    def start(self, problem: Problem, here: Iterate) -> Any:
        return self.step.start(problem, here)

    def advance(self, problem: Problem, here: Iterate, state: Any) -> tuple[Trial, Any]:
        downhill = scaled(-1, here.gradient)
        move = move_along(problem, self.retraction, here, downhill, state.length, self.step.adapts)
        outcome = attempt(problem, here, move)
        accept, state = self.step.review(problem, here, state, move, outcome)
        forced = isinstance(self.step, Constant)
        return Trial(move, outcome, accept, move.length / problem.unit, forced=forced), state
