"""The paper's algorithm."""

import dataclasses
from typing import Any, Self

from jax import Array

from .._values import check_instance, value_class
from ..geometry.retractions import PivotedCayley, Retraction
from ..geometry.space import Space
from ..geometry.vectors import scaled
from .method import Method, Move, Outcome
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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_instance("step", self.step, StepRule, "Armijo() or stiefax.Constant(0.1)")

    @property
    def descends(self) -> bool:
        return not isinstance(self.step, Constant)

    def traced(self, space: Space) -> Self:
        return dataclasses.replace(self, step=self.step.traced())

    def start(self, problem: Problem, here: Iterate) -> Any:
        return self.step.start(problem, here)

    def propose(self, problem: Problem, here: Iterate, state: Any) -> Move:
        return self.move(problem, here, scaled(-1, here.gradient), state.length, self.step.adapts)

    def review(
        self, problem: Problem, here: Iterate, state: Any, move: Move, outcome: Outcome
    ) -> tuple[Array, Any]:
        return self.step.review(problem, here, state, move, outcome)

    def reported_length(self, problem: Problem, move: Move) -> Array:
        return move.length / problem.unit
