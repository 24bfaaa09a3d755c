"""Step rules: how steepest descent chooses the λ in Z = −λ∂G."""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from .._values import check_number, value_class
from ..geometry.vectors import select, subtract
from ..tracing.programs import trace
from .moves import Move, Outcome, backtrack, decreases, first_length, ratio
from .problem import Iterate, Problem


class StepRule(abc.ABC):
    """A rule for the step length. Its state has a field `length`, in the problem's unit."""

    @property
    def adapts(self) -> bool:
        """Whether the rule picks its own lengths, which may then be cut to a short step."""
        return True

    def traced(self) -> Self:
        return self

    @abc.abstractmethod
    def start(self, problem: Problem, here: Iterate) -> Any: ...

    @abc.abstractmethod
    def review(
        self, problem: Problem, here: Iterate, state: Any, move: Move, outcome: Outcome
    ) -> tuple[Array, Any]: ...


class _Length(NamedTuple):
    length: Array


class _Count(NamedTuple):
    length: Array
    steps: Array


class _Secants(NamedTuple):
    length: Array
    slack: Array  # how far the cost may rise in the next step
    recent: tuple[Array, ...]  # the last few short lengths


@value_class
class Constant(StepRule):
    """Take the given length whether or not the cost falls. Only a NaN or infinity shortens it.

    Args:
        length: A positive number, or an optax schedule from the step count to one.
    """

    length: Any

    def __post_init__(self) -> None:
        if not callable(self.length):
            check_number("length", self.length, "a positive number or a schedule", lambda x: x > 0)

    @property
    def adapts(self) -> bool:
        return False

    def traced(self) -> Self:
        if not callable(self.length):
            return self
        return type(self)(trace(self.length, (jax.ShapeDtypeStruct((), jnp.int32),)))

    def _at(self, problem: Problem, steps: Array) -> _Count:
        length = self.length(steps) if callable(self.length) else self.length
        return _Count(problem.number(length) * problem.unit, steps)

    def start(self, problem: Problem, here: Iterate) -> _Count:
        return self._at(problem, jnp.int32(problem.steps))

    def review(
        self, problem: Problem, here: Iterate, state: _Count, move: Move, outcome: Outcome
    ) -> tuple[Array, _Count]:
        accept = outcome.trial.is_finite & (move.length >= 0)
        shorter = _Count(move.length / 2, state.steps)
        return accept, select(accept, self._at(problem, state.steps + 1), shorter)


@value_class
class Armijo(StepRule):
    """Backtrack until the cost falls by `slope`·λ‖∂G‖².

    Args:
        initial: The length that every search starts from. With `None`, a search starts from the
            curvature seen in the last step, whatever the units of the cost.
        shrink: The factor applied to a rejected length.
        slope: The share of the first-order decrease that a step must deliver.
    """

    initial: Any = None
    shrink: Any = 0.5
    slope: Any = 1e-4

    def __post_init__(self) -> None:
        if self.initial is not None:
            check_number("initial", self.initial, "a positive number or None", lambda x: x > 0)
        for name in ("shrink", "slope"):
            check_number(name, getattr(self, name), "between 0 and 1", lambda x: 0 < x < 1)

    @property
    def adapts(self) -> bool:
        return self.initial is None

    def start(self, problem: Problem, here: Iterate) -> _Length:
        if self.initial is None:
            return _Length(first_length(problem, here, here.gradient))
        return _Length(problem.number(self.initial) * problem.unit)

    def review(
        self, problem: Problem, here: Iterate, state: _Length, move: Move, outcome: Outcome
    ) -> tuple[Array, _Length]:
        accept = decreases(move, outcome, problem.number(self.slope))
        if self.initial is None:
            # The length at which the slope of the last move would have reached zero.
            fresh = move.length * ratio(-move.slope, outcome.slope - move.slope, 2)
        else:
            fresh = self.start(problem, here).length
        # A factor of 1 or more, which cannot be refused when traced, would never end the search.
        shrink = jnp.where(self.shrink < 1, problem.number(self.shrink), jnp.nan)
        return accept, _Length(jnp.where(accept, fresh, shrink * move.length))


@value_class
class BarzilaiBorwein(StepRule):
    """Take lengths from the last change in the gradient, and let the cost rise now and then.

    The rule uses ⟨s, s⟩/⟨s, y⟩ while it agrees with ⟨s, y⟩/⟨y, y⟩, and otherwise the smallest of
    the recent values of the latter. A rise is allowed up to a fading sum of the earlier falls.
    """

    def start(self, problem: Problem, here: Iterate) -> _Secants:
        length = first_length(problem, here, here.gradient)
        return _Secants(length, problem.number(0), (problem.number(jnp.inf),) * 4)

    def review(
        self, problem: Problem, here: Iterate, state: _Secants, move: Move, outcome: Outcome
    ) -> tuple[Array, _Secants]:
        y = subtract(outcome.trial.gradient, here.gradient)
        sy = jnp.abs(move.length * (outcome.slope - move.slope))
        long = ratio(move.distance**2, sy, 2 * move.length)
        short = ratio(sy, problem.space.inner(y, y), long)
        recent = (short, *state.recent[:-1])
        length = jnp.where(short < 0.7 * long, jnp.min(jnp.stack(recent)), long)
        accept = decreases(move, outcome, 1e-4, state.slack)
        accepted = _Secants(length, 0.85 * (state.slack - outcome.change), recent)
        return accept, select(accept, accepted, state._replace(length=backtrack(move, outcome)))
