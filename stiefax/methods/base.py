"""What the loop asks of a method."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from .._values import check_instance
from ..geometry.retractions import Retraction
from ..geometry.space import Space
from ..geometry.vectors import Vector
from ..tracing.programs import trace
from .moves import Move, Outcome
from .problem import Iterate, Problem


class Check(enum.Enum):
    """What a point must pass for the method to have converged."""

    GRADIENT = "a small gradient"
    CURVATURE = "a small gradient, and a look at the curvature"
    EITHER = "the look too, unless the tolerance is `atol` alone"


class Trial(NamedTuple):
    """A method's report on one move."""

    move: Move
    outcome: Outcome
    accepted: Array
    step_size: Array  # for the history
    products: Array | int = 0  # Hessian products spent
    forced: bool = False  # accepted whatever the cost did, so that a lack of headway is no stall


class Method(abc.ABC):
    """A rule that tries one point at a time, and accepts or rejects it.

    After a rejection it must soon try a shorter move. Stopping and failure are the loop's job.
    """

    retraction: Retraction
    view: ClassVar[type[Problem]] = Problem  # the form in which it takes gradients and gives steps
    check: ClassVar[Check] = Check.EITHER

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def rescales(self) -> bool:
        """Whether it may see free leaves in the problem's lengths, and not in the user's."""
        return True

    def __post_init__(self) -> None:
        check_instance("retraction", self.retraction, Retraction, "Cayley()")

    def traced(self, space: Space) -> "Method":
        """Return the method to run, with the user's functions in it traced."""
        return self

    @abc.abstractmethod
    def start(self, problem: Problem, here: Iterate) -> Any:
        """Return the state that the method carries from trial to trial."""

    @abc.abstractmethod
    def advance(self, problem: Problem, here: Iterate, state: Any) -> tuple[Trial, Any]:
        """Try one move, and return it with the next state."""


class PreconditionedMethod(Method):
    """A method with an optional `preconditioner(point, vector)`."""

    preconditioner: Callable | None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError(
                "preconditioner must be a function (point, vector) -> vector, "
                f"but it is a {type(self.preconditioner).__name__}."
            )

    def traced(self, space: Space) -> Method:
        if self.preconditioner is None:
            return self
        function = trace(self.preconditioner, (space.example, space.example))
        return dataclasses.replace(self, preconditioner=function)  # type: ignore[type-var]

    def precondition(self, problem: Problem, point: Vector, vector: Vector) -> Vector:
        if self.preconditioner is None:
            return vector
        space = problem.space
        users = problem.stretched(point)
        gradient = space.unpack_gradient(users, problem.stretched(vector, -1))
        result = self.preconditioner(space.unpack(users), gradient)
        change = space.pack_change(users, space.arrays_like(result, "The preconditioner's result"))
        return space.tangent(point, problem.stretched(change, -1))
