"""Optimisation under orthogonality constraints, UᴴU = I, in JAX."""

from . import _tuning, charts, costs, geodesics, optim, plot, terms, typing
from ._storage import load, save
from ._version import __version__ as __version__
from .certificates.certify import Certificate, certify
from .execution.least_squares import least_squares
from .execution.minimize import minimize
from .execution.multistart import multistart
from .geometry.layouts import Axes, Flattened, Rotations, UnitVectors
from .geometry.marks import Generalized, Scaled
from .geometry.masks import by_path
from .geometry.points import (
    embedded_gradient,
    feasibility,
    initializer,
    multipliers,
    project,
    random_point,
    random_starts,
    tangent,
)
from .geometry.retractions import QR, Cayley, PivotedCayley, Polar
from .landscape.basins import map_basins
from .landscape.critical_points import critical_points
from .landscape.criticality import Criticality, check_critical
from .landscape.curvature import Classification, classify
from .landscape.network import Network
from .landscape.table import Landscape
from .landscape.transitions import transitions
from .methods.conjugate_gradient import ConjugateGradient
from .methods.gradient_flow import GradientFlow
from .methods.lbfgs.adaptive import AdaptiveLBFGS
from .methods.lbfgs.compact import LBFGS
from .methods.newton.method import Newton
from .methods.steepest_descent import SteepestDescent
from .methods.steps import Armijo, BarzilaiBorwein, Constant
from .methods.trust_region import TrustRegion
from .objectives.external import external
from .objectives.own_gradient import with_gradient
from .solvers.gradient_check import GradientCheck, check_gradient
from .solvers.joining import concatenate
from .solvers.result import History, Result, Status

_tuning.load()

__all__ = [
    "AdaptiveLBFGS",
    "Armijo",
    "Axes",
    "BarzilaiBorwein",
    "Cayley",
    "Certificate",
    "Classification",
    "ConjugateGradient",
    "Constant",
    "Criticality",
    "Flattened",
    "Generalized",
    "GradientCheck",
    "GradientFlow",
    "History",
    "LBFGS",
    "Landscape",
    "Network",
    "Newton",
    "PivotedCayley",
    "Polar",
    "QR",
    "Result",
    "Rotations",
    "Scaled",
    "Status",
    "SteepestDescent",
    "TrustRegion",
    "UnitVectors",
    "by_path",
    "certify",
    "charts",
    "check_critical",
    "check_gradient",
    "classify",
    "concatenate",
    "costs",
    "critical_points",
    "embedded_gradient",
    "external",
    "feasibility",
    "geodesics",
    "initializer",
    "least_squares",
    "load",
    "map_basins",
    "minimize",
    "multipliers",
    "multistart",
    "optim",
    "plot",
    "project",
    "random_point",
    "random_starts",
    "save",
    "tangent",
    "terms",
    "transitions",
    "typing",
    "with_gradient",
]
