"""Step rules: how steepest descent chooses the λ in −λ grad f."""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree, Scalar
from .._values import check_number, value_class
from ..geometry.linalg import ratio
from ..geometry.vectors import subtract
from ..objectives.problem import Iterate, Problem
from ..tracing.programs import trace
from .line_search import SUFFICIENT_DECREASE, Trial, initial_length

_AGREEMENT, _MEMORY = 0.7, 4  # τ and m of the rule ABBmin, near the values of Frassoldati et al.
_FADING = 0.85  # η of Zhang and Hager's non-monotone line search


class StepRule(abc.ABC):
    """A rule for the step length. Its state has a field `length`, in the problem's unit."""

    @property
    def adapts(self) -> bool:
        """Whether the rule picks its own lengths, which may then be cut to a short step."""
        return True

    def traced(self) -> Self:
        return self

    @abc.abstractmethod
    def init(self, problem: Problem, iterate: Iterate) -> PyTree: ...

    @abc.abstractmethod
    def review(
        self, problem: Problem, iterate: Iterate, state: PyTree, trial: Trial
    ) -> tuple[Array, PyTree]:
        """Return whether to accept a trial, and the next state."""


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

    Example:
        >>> method = sx.SteepestDescent(sx.Constant(0.1))
        >>> print(sx.minimize(jnp.sum, jnp.eye(4, 1), method=method, rtol=0, max_steps=5).steps)
        5
    """

    length: Scalar | Callable[[Array], Scalar]

    def __post_init__(self) -> None:
        if not callable(self.length):
            check_number("length", self.length, "a positive number or a schedule", lambda x: x > 0)

    @property
    def adapts(self) -> bool:
        return False

    def traced(self) -> Self:
        if not callable(self.length):
            return self
        return type(self)(trace(self.length, (jax.ShapeDtypeStruct((), np.int32),)))

    def _at(self, problem: Problem, steps: Array) -> _Count:
        length = self.length(steps) if callable(self.length) else self.length
        return _Count(problem.number(length) * problem.unit, steps)

    def init(self, problem: Problem, iterate: Iterate) -> _Count:
        return self._at(problem, xp.integer(problem.steps))

    def review(
        self, problem: Problem, iterate: Iterate, state: _Count, trial: Trial
    ) -> tuple[Array, _Count]:
        accept = trial.iterate.is_finite & (trial.length >= 0)
        shorter = _Count(trial.length / 2, state.steps)
        return accept, xp.select(accept, self._at(problem, state.steps + 1), shorter)


@value_class
class Armijo(StepRule):
    """Backtrack until the cost falls by `slope`·λ‖grad f‖² (Nocedal and Wright, Algorithm 3.1).

    Args:
        initial: The length that every search starts from. With `None`, a search starts from the
            curvature seen in the last step, whatever the units of the cost.
        shrink: The factor applied to a rejected length.
        slope: The share of the first-order decrease that a step must deliver.

    Example:
        >>> method = sx.SteepestDescent(sx.Armijo(initial=1.0, shrink=0.3))
        >>> print(f"{sx.minimize(jnp.sum, jnp.eye(4, 1), method=method).value:.4f}")
        -2.0000
    """

    initial: Scalar | None = None
    shrink: Scalar = 0.5
    slope: Scalar = SUFFICIENT_DECREASE

    def __post_init__(self) -> None:
        if self.initial is not None:
            check_number("initial", self.initial, "a positive number or None", lambda x: x > 0)
        for name in ("shrink", "slope"):
            check_number(name, getattr(self, name), "between 0 and 1", lambda x: 0 < x < 1)

    @property
    def adapts(self) -> bool:
        return self.initial is None

    def init(self, problem: Problem, iterate: Iterate) -> _Length:
        if self.initial is None:
            return _Length(initial_length(problem, iterate, iterate.gradient))
        return _Length(problem.number(self.initial) * problem.unit)

    def review(
        self, problem: Problem, iterate: Iterate, state: _Length, trial: Trial
    ) -> tuple[Array, _Length]:
        accept = trial.satisfies_armijo(problem.number(self.slope))
        if self.initial is None:
            fresh = trial.length * trial.secant_factor(2)
        else:
            fresh = self.init(problem, iterate).length
        # A factor of 1 or more, which cannot be refused when traced, would never end the search.
        shrink = problem.number(self.shrink)
        shrink = xp.where(shrink < 1, shrink, math.nan)
        return accept, _Length(xp.where(accept, fresh, shrink * trial.length))


@value_class
class BarzilaiBorwein(StepRule):
    """Take lengths from the last change in the gradient, and let the cost rise now and then.

    The rule uses ⟨s, s⟩/⟨s, y⟩ while it agrees with ⟨s, y⟩/⟨y, y⟩, and otherwise the smallest of
    the recent values of the latter (Frassoldati, Zanni and Zanghirati, 2008). A rise is allowed up
    to a fading sum of the earlier falls (Zhang and Hager, 2004).

    Example:
        >>> method = sx.SteepestDescent(sx.BarzilaiBorwein(), sx.Cayley())
        >>> print(f"{sx.minimize(jnp.sum, jnp.eye(4, 1), method=method).value:.4f}")
        -2.0000
    """

    def init(self, problem: Problem, iterate: Iterate) -> _Secants:
        length = initial_length(problem, iterate, iterate.gradient)
        return _Secants(length, problem.number(0), (problem.number(math.inf),) * _MEMORY)

    def review(
        self, problem: Problem, iterate: Iterate, state: _Secants, trial: Trial
    ) -> tuple[Array, _Secants]:
        y = subtract(trial.iterate.gradient, iterate.gradient)
        sy = abs(trial.length * (trial.final_slope - trial.initial_slope))
        long = ratio(trial.norm**2, sy, 2 * trial.length)
        short = ratio(sy, problem.space.inner(y, y), long)
        recent = (short, *state.recent[:-1])
        length = xp.where(short < _AGREEMENT * long, functools.reduce(xp.minimum, recent), long)
        accept = trial.satisfies_armijo(slack=state.slack)
        accepted = _Secants(length, _FADING * (state.slack - trial.change), recent)
        return accept, xp.select(accept, accepted, state._replace(length=trial.backtracked()))
