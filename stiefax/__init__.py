"""Optimisation under orthogonality constraints, UᴴU = I, in JAX."""

from . import costs
from .geometry import charts
from .geometry.leaves import Flattened
from .geometry.points import (
    embedded_gradient,
    feasibility,
    multipliers,
    project,
    random_point,
    tangent,
)
from .geometry.retractions import QR, Cayley, PivotedCayley, Polar
from .solvers.conjugate_gradient import ConjugateGradient
from .solvers.lbfgs import LBFGS
from .solvers.minimize import minimize
from .solvers.objective import with_gradient
from .solvers.result import History, Result, Status
from .solvers.steepest_descent import SteepestDescent
from .solvers.steps import Armijo, BarzilaiBorwein, Constant
from .solvers.trust_region import TrustRegion
