"""Newton's method, and that of Levenberg and Marquardt, as a user chooses them."""

from ..._values import value_class
from ...geometry.retractions import Polar, Retraction
from ...objectives.convexified import can_be_convexified, convexified_product
from ...objectives.objective import Objective, TracedCost
from ...objectives.squares import LeastSquaresCost, gauss_newton_product
from ..base import Iteration, Method
from .iteration import DampedNewton
from .selection import Model, TooLarge, choose_system, has_constant_hessian
from .systems import DenseSystem, NewtonSystem


@value_class
class Newton(Method):
    """Damped Newton steps with a factorised Hessian: dense if it is small, and otherwise sparse.

    The sparsity is read off the traced cost, and the matrix comes from one Hessian product for each
    colour of its columns. Far from a solution it leaves out the curvature of the manifold, which
    for a sum of squares gives the method of Gauss and Newton. Steps stay in a trust region, and
    are accepted by the true cost. See Nocedal and Wright, sections 3.4, 8.1 and 10.3.

    A solve raises a `ValueError` at once if the factor would not fit in memory.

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

    @staticmethod
    def suits(cost: LeastSquaresCost) -> bool:
        """Tell whether JAX can multiply by the Jacobian, and the matrix can be factorised."""
        if not cost.squares.residual.program.has_forward_derivative:
            return False
        try:
            choose_system(cost, gauss_newton_product)
        except TooLarge:
            return False
        return True
