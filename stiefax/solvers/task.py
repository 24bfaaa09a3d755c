"""A solve, all but its start."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._values import value_class
from ..geometry.space import Space
from ..geometry.vectors import Vector, select
from ..methods.base import Check, Method
from ..methods.objective import Objective
from .history import History
from .record import UNJUDGED, Record, first_of
from .result import Cause, Result, Status
from .settings import Settings
from .site import Site


@value_class
class Task:
    """An objective, the methods that take it on in turn, and when to stop."""

    objective: Objective
    stages: tuple[Method, ...]
    settings: Settings

    @property
    def looks(self) -> bool:
        """Whether a small gradient must be backed by a look at the curvature."""
        check = self.stages[0].check
        wanted = check is Check.CURVATURE or (check is Check.EITHER and self.settings.relative)
        return wanted and self.objective.space.dimension > 0

    @property
    def measures(self) -> bool:
        """Whether a verdict needs the scale of the gradient."""
        return self.settings.relative or self.looks or self.objective.space.amplifies

    @property
    def patience(self) -> int:
        """The evaluations after which the first of two stages hands over."""
        return min(80 + 2 * self.objective.space.dimension, 200)

    @property
    def trusts_atol(self) -> bool:
        """Whether a gradient within `atol` ends the solve without a verdict."""
        return not self.looks

    @property
    def verdict_evaluations(self) -> int:
        return Site.evaluations(self.objective, self.measures)

    @property
    def radius(self) -> float:
        """The size of a point, with each free leaf counted as 1."""
        return math.sqrt(
            sum(x.columns if x.constrained else 1 for x in self.objective.space.leaves)
        )

    @property
    def atol(self) -> Array:
        return jnp.asarray(self.settings.atol).astype(self.objective.space.dtype)

    @property
    def endless(self) -> Any:
        """Whether there is no tolerance, so that the run takes all of its steps."""
        rtol = self.settings.rtol
        return (
            jnp.bool_(False)
            if rtol is None
            else jnp.equal(rtol, 0) & jnp.equal(self.settings.atol, 0)
        )

    def objective_at(self, record: Record) -> Objective:
        """Return what the method is to minimise after the verdict that gave this record."""
        return self.objective

    def opening(self, start: Vector) -> Record:
        """Return the record of a start that has been projected, but not yet evaluated."""
        objective, settings, space = self.objective, self.settings, self.objective.space
        point = space.project(start)
        valid = space.is_finite(point)
        rtol = 0 if settings.rtol is None else settings.rtol
        options = jnp.greater_equal(rtol, 0) & (self.atol >= 0) & (settings.max_steps >= 0)
        status = first_of(
            (~(options & (settings.max_evaluations >= 1)), Status.INVALID_OPTION),
            *((~metric.is_valid, Status.INVALID_OPTION) for metric in space.metrics),
            (~valid, Status.INVALID_START),
            otherwise=UNJUDGED,
        )
        if objective.minds_nan:  # under vmap it runs on a bad start too, so that needs a stand-in
            point = select(valid, point, space.generic_point())
        outputs = objective.function.program.outputs
        aux = jax.tree.map(jnp.zeros_like, outputs[1]) if objective.has_aux else None
        zero, nothing = jnp.int32(0), jnp.zeros((), space.dtype)
        value = jnp.where(status < 0, 0, jnp.nan).astype(objective.dtype)
        result = Result(
            point=point,
            value=value,
            aux=aux,
            grad_norm=value.astype(space.dtype),
            feasibility=nothing,
            steps=zero,
            evaluations=zero,
            status=status,
            history=self._blank_history(),
            method=self.stages[0].name,
            cause=jnp.int32(Cause.NONE),
        )
        return Record(
            result,
            jnp.bool_(False),
            nothing,
            nothing + 1,
            jnp.bool_(self.looks and _is_patterned(space, start)),
            zero,
        )

    def closing(self, start: Vector, record: Record) -> Result:
        """Return the result of a record. Its point is still packed."""
        space, result, history = self.objective.space, record.result, record.result.history
        # A start without a projection comes back as it is.
        point = select(result.status == Status.INVALID_START.value, start, result.point)
        if history is not None:  # the last entry also answers for the verdict on it
            total = result.evaluations.astype(history.evaluations.dtype)
            history = history._replace(evaluations=history.evaluations.at[result.steps].set(total))
        feasibility = space.feasibility(jax.tree.leaves(space.unpack(point)))
        # The demand falls only when a look finds the gradient small and the minimum still far.
        is_stiff = (result.status == Status.MAX_STEPS.value) & (record.demand < 1)
        cause = jnp.where(is_stiff, Cause.PRECISION.value, result.cause)
        cause += Cause.KINKS.value * self.objective.function.program.has_kinks
        return dataclasses.replace(
            result, point=point, feasibility=feasibility, history=history, cause=cause
        )

    def presented(self, result: Result) -> Result:
        """Return a closed result in the user's form."""
        return dataclasses.replace(result, point=self.objective.space.unpack(result.point))

    def _blank_history(self) -> History | None:
        if not self.settings.history:
            return None
        space = self.objective.space
        number = jax.ShapeDtypeStruct((), space.dtype)
        points = space.example if self.settings.history == "points" else None
        entry = History(
            jax.ShapeDtypeStruct((), self.objective.dtype), number, number, points, number
        )
        return jax.tree.map(
            lambda x: jnp.full((self.settings.capacity, *x.shape), jnp.nan, x.dtype), entry
        )


def _is_patterned(space: Space, start: Vector) -> Array:
    """Tell whether a start has zeros, or is even about its middle row, unlike a random one."""

    def of(U: Array) -> Array:
        squares = U[..., 0].real.ravel() ** 2
        places = jax.lax.iota(squares.dtype, squares.size)
        lean = squares * (2 * places + 1 - squares.size) / squares.size
        return (U == 0).any() | (jnp.abs(lean.sum()) <= 10 * space.epsilon * squares.sum())

    return jnp.stack(space.map(of, lambda _: jnp.bool_(False), start)).any()
