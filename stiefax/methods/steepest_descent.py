"""The algorithm of Birtea, Caşu and Comănescu."""

from .._types import PyTree
from .._values import check_instance, value_class
from ..geometry.retractions import PivotedCayley, Retraction
from ..geometry.vectors import scaled
from ..objectives.objective import Objective, TracedCost
from ..objectives.problem import Iterate, Problem
from .base import Attempt, Iteration, Method, SecondOrderCheck
from .line_search import try_step
from .steps import Armijo, Constant, StepRule


@value_class
class SteepestDescent(Method):
    """Step along the negative Riemannian gradient.

    With its defaults this is the algorithm of Birtea, Caşu and Comănescu, *Steepest descent
    algorithm on orthogonal Stiefel manifolds*.

    Args:
        step: The rule for the step length: `Constant`, `Armijo` or `BarzilaiBorwein`.
        retraction: The way back to the manifold.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.SteepestDescent())
        >>> print(f"{result.value:.4f}")
        -2.0000
    """

    step: StepRule = Armijo()
    retraction: Retraction = PivotedCayley()

    def __post_init__(self) -> None:
        check_instance("retraction", self.retraction, Retraction, "Cayley()")
        check_instance("step", self.step, StepRule, "Armijo() or stiefax.Constant(0.1)")

    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple[Iteration, ...]:
        return (_Descent(self.step.traced(), self.retraction),)


@value_class
class _Descent(Iteration):
    rule: StepRule
    retraction: Retraction

    second_order_check = SecondOrderCheck.NEVER

    @property
    def allows_rescaling(self) -> bool:
        return self.rule.adapts

    def init(self, problem: Problem, iterate: Iterate) -> PyTree:
        return self.rule.init(problem, iterate)

    def step(self, problem: Problem, iterate: Iterate, state: PyTree) -> tuple[Attempt, PyTree]:
        direction, short = scaled(-1, iterate.gradient), self.rule.adapts
        trial = try_step(problem, self.retraction, iterate, direction, state.length, short)
        accept, state = self.rule.review(problem, iterate, state, trial)
        is_constant = isinstance(self.rule, Constant)
        return Attempt(trial, accept, trial.length / problem.unit, 0, is_constant), state
