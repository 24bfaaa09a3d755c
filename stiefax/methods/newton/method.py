"""Newton's method, and that of Levenberg and Marquardt, as a user chooses them."""

from ..._values import value_class
from ...geometry.retractions import Polar, Retraction
from ...objectives.convexified import can_be_convexified, convexified_product
from ...objectives.objective import Objective, TracedCost
from ...objectives.squares import gauss_newton_product
from ..base import Iteration, Method
from .iteration import DampedNewton
from .selection import Model, TooLarge, choose_system, has_constant_hessian
from .systems import DenseSystem, NewtonSystem

_MOST_WORK = 2000  # evaluations: of the real problems that L-BFGS solves, few take more


@value_class
class Newton(Method):
    """Damped Newton steps with a factorised Hessian: dense if it is small, and otherwise sparse.

    The sparsity is read off the traced cost, and the matrix comes from one Hessian product for each
    colour of its columns. Far from a solution it leaves out the curvature of the manifold, which
    for a sum of squares gives the method of Gauss and Newton. Steps stay in a trust region, and
    are accepted by the true cost. See Nocedal and Wright, sections 3.4, 8.1 and 10.3.

    A solve raises a `ValueError` at once, with the size, if a step would not fit in memory.

    Args:
        retraction: The way back to the manifold.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.Newton())
        >>> print(f"{result.value:.4f}")
        -2.0000
    """

    retraction: Retraction = Polar()

    @property
    def model(self) -> Model:
        return Objective.hessian_product

    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple[Iteration, ...]:
        return (self.with_system(subproblem, choose_system(subproblem, self.model)),)

    def with_system(self, objective: Objective, system: NewtonSystem) -> DampedNewton:
        is_large = not isinstance(system, DenseSystem)
        convex = convexified_product if is_large and can_be_convexified(objective) else self.model
        models = tuple(dict.fromkeys([convex, self.model]))
        return DampedNewton(self.retraction, system, models, has_constant_hessian(objective))


@value_class
class LevenbergMarquardt(Newton):
    """The same steps with the Gauss–Newton matrix of a sum of squares."""

    @property
    def model(self) -> Model:
        return gauss_newton_product

    def with_system(self, objective: Objective, system: NewtonSystem) -> DampedNewton:
        """It is only ever a default, so it also gives way if its steps would be too slow."""
        if system.factorisation_in_evaluations(objective) > _MOST_WORK:
            raise TooLarge("a step would take too long")
        return Newton.with_system(self, objective, system)
