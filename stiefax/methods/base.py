"""What the solver asks of a method."""

import abc
import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jax import Array

from .. import _arrays as xp
from .._types import Preconditioner, PyTree
from .._values import check_instance
from ..geometry.retractions import Retraction
from ..geometry.vectors import Operator, Vector
from ..objectives.external import ExternalCost, host_preconditioner
from ..objectives.objective import Objective, TracedCost
from ..objectives.problem import Iterate, Problem
from ..tracing.programs import trace
from .line_search import Trial


class SecondOrderCheck(enum.Enum):
    """When a small gradient must be backed by a search for negative curvature."""

    NEVER = enum.auto()
    ALWAYS = enum.auto()
    UNLESS_ATOL_ALONE = enum.auto()


class Attempt(NamedTuple):
    """A method's report on one iteration."""

    trial: Trial
    accepted: Array
    step_size: Array  # for the history
    evaluations: Array | int = 0  # beside that of the trial point
    unconditional: bool = False  # accepted whatever the cost did, so that no decrease is no stall


class Method(abc.ABC):
    """What `method=` takes."""

    retraction: Retraction

    def __post_init__(self) -> None:
        check_instance("retraction", self.retraction, Retraction, "Cayley()")

    @property
    def name(self) -> str:
        return type(self).__name__

    @abc.abstractmethod
    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple["Iteration", ...]:
        """Return the iteration to run, and perhaps one that takes over a hard solve.

        The user's functions in them are traced. A `subproblem` has the form of what they will
        minimise, which without terms is the cost.
        """


class Iteration(Method):
    """A method that tries one point at a time, and accepts or rejects it.

    After a rejection it must soon try a shorter step. Termination is the solver's job.
    """

    problem_type: ClassVar[type[Problem]] = Problem  # gives gradients in the form that it needs
    second_order_check: ClassVar[SecondOrderCheck] = SecondOrderCheck.UNLESS_ATOL_ALONE

    @property
    def allows_rescaling(self) -> bool:
        """Whether it may see free leaves in the problem's lengths, and not in the user's."""
        return True

    @property
    def calls_numpy(self) -> bool:
        """Whether a part of each step runs only on the host."""
        return False

    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple["Iteration", ...]:
        return (self,)

    def least_evaluations(self, objective: Objective) -> int:
        """Return those without which it cannot take a step."""
        return objective.gradient_calls

    def is_settled(self, state: PyTree) -> Array:
        """Tell whether the minimum may be near. A method that can measure that says when it is not,
        since a small gradient hides a long way to go if the Hessian is ill-conditioned."""
        return xp.TRUE

    def after(self, problem: Problem, state: PyTree) -> "Iteration":
        """Return the method with what a run on the host leaves for `preconditioner_at`."""
        return self

    def preconditioner_at(
        self, problem: Problem, iterate: Iterate
    ) -> tuple[Operator | None, Array | int]:
        """Return an approximate inverse Hessian for the second-order check, if it has one, and the
        evaluations that it took."""
        return None, 0

    @abc.abstractmethod
    def init(self, problem: Problem, iterate: Iterate) -> PyTree:
        """Return the state that it carries from one iteration to the next."""

    @abc.abstractmethod
    def step(self, problem: Problem, iterate: Iterate, state: PyTree) -> tuple[Attempt, PyTree]:
        """Try one point, and return the next state too."""


class Preconditioned(Iteration):
    """An iteration with an optional `preconditioner(point, vector)`."""

    preconditioner: Preconditioner | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError(
                "preconditioner must be a function (point, vector) -> vector, "
                f"but it is a {type(self.preconditioner).__name__}."
            )

    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple[Iteration, ...]:
        if self.preconditioner is None:
            return (self,)
        function: Callable
        if isinstance(cost, ExternalCost):
            function = host_preconditioner(self.preconditioner, cost.space)
        else:
            function = trace(self.preconditioner, (cost.space.example, cost.space.example))
        return (dataclasses.replace(self, preconditioner=function),)  # type: ignore[type-var]

    def preconditioner_at(self, problem: Problem, iterate: Iterate) -> tuple[Operator | None, int]:
        if self.preconditioner is None:
            return None, 0
        return functools.partial(self.precondition, problem, iterate.point), 0

    def precondition(self, problem: Problem, point: Vector, vector: Vector) -> Vector:
        if self.preconditioner is None:
            return vector
        space, unscaled = problem.space, problem.rescale(point)
        gradient = space.unpack_gradient(unscaled, problem.rescale(vector, -1))
        result = self.preconditioner(space.unpack(unscaled), gradient)
        arrays = space.arrays_like(result, "The preconditioner's result")
        return space.tangent(point, problem.rescale(space.pack_change(unscaled, arrays), -1))
