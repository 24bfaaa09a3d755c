"""What the loop asks of a method."""

import abc
import dataclasses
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

    @property
    def name(self) -> str:
        return type(self).__name__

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

    def escape(self, problem: Problem, here: Iterate, state: Any) -> tuple | None:
        """At a critical point, look for a way further down.

        Returns whether there is one, a state that takes it, and the Hessian products spent.
        """
        return None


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
        result = self.preconditioner(space.unpack(point), space.unpack(vector))
        return space.tangent(point, space.pack_like(result, "The preconditioner's result"))
