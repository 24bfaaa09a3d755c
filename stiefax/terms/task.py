"""A solve with terms. To the loop it is a smooth one, whose objective each verdict renews."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._values import value_class
from ..geometry.vectors import Vector
from ..methods.base import Method
from ..methods.objective import Objective
from ..solvers.implicit import changed
from ..solvers.record import Record
from ..solvers.result import Result, Status
from ..solvers.settings import Settings, choose_stages
from ..solvers.site import Site
from ..solvers.task import Task
from ..solvers.verdict import judge
from . import derivatives, verdict
from .binding import bound
from .composite import Augmented, Notes
from .course import Course
from .gauge import Gauge
from .tuning import Tunable, Tuning


def task_with(
    terms: Any, objective: Objective, args: Any, method: Method | None, settings: Settings
) -> Task:
    """Return the task of a user's call. Penalties are too stiff for the default's cheap stage."""
    objective, stages = bound(terms, objective, args), choose_stages(objective.space, method)
    if isinstance(objective, Tunable):
        is_stiff = any(part.leaf is None for part in objective.parts)
        return TermsTask(objective, stages[-1:] if is_stiff else stages, settings)
    return Task(objective, stages, settings)


@value_class
class TermsTask(Task):
    """Until a result is presented, its value is the stand-in's and its aux is `Notes`."""

    objective: Tunable

    @property
    def measures(self) -> bool:
        return True

    @property
    def patience(self) -> int:
        """While the zeros still change, a long memory gains little."""
        return 25 * super().patience

    @property
    def trusts_atol(self) -> bool:
        return False

    @property
    def endless(self) -> Any:
        return jnp.bool_(False)

    @property
    def verdict_evaluations(self) -> int:
        objective = self.objective
        site = Site.evaluations(objective, True) * (2 if objective.stepped else 1)
        return site + objective.tuning_evaluations

    def objective_at(self, record: Record) -> Augmented:
        return self.objective.smoothed(record.course.tuning)

    def opening(self, start: Vector) -> Record:
        objective, record = self.objective, super().opening(start)
        point, duals = record.result.point, record.result.aux[1]

        def first(objective: Tunable, point: Vector) -> tuple[Tuning, Notes]:
            boosts = jnp.ones(len(duals), objective.space.dtype)
            tuning = objective.tuned(Gauge.at(objective, point), point, duals, boosts, 1.0)
            return tuning, objective.smoothed(tuning).differentiate(point)[1]

        tuning, notes = jax.tree.map(jnp.zeros_like, jax.eval_shape(first, objective, point))
        status = jnp.where(
            objective.is_valid, record.result.status, jnp.int32(Status.INVALID_OPTION)
        )
        unknown = jnp.full_like(notes.breaches, jnp.nan)
        notes = notes._replace(value=jnp.full_like(notes.value, jnp.nan), breaches=unknown)
        record = record.updated(aux=notes, status=status)
        nearest = dataclasses.replace(record.result, history=None)
        course = Course.start(
            jax.tree.map(jnp.ones_like, tuning)._replace(duals=duals), nearest, objective.is_double
        )
        return record._replace(course=course)

    def presented(self, result: Result) -> Result:
        space, notes = self.objective.space, result.aux
        arrays = jax.tree.leaves(space.unpack(result.point))
        for j, Y in notes.shrunk.items():  # a change of variables has blurred the zeros
            is_zero = notes.is_sparse & (space.leaves[j].unfold(Y) == 0)
            arrays[j] = jnp.where(is_zero, 0, arrays[j])
        return dataclasses.replace(
            result,
            point=space.structure.unflatten(arrays),
            value=notes.value,
            aux=notes.aux,
            duals=self._by_term(notes.duals),
            breach=notes.breaches.max(),
        )

    def _by_term(self, duals: tuple) -> tuple:
        """A term without `of` gets a tree like the point, with None for the free leaves."""
        space, parts, found = self.objective.space, self.objective.parts, []
        for owner in range(parts[-1].owner + 1):
            own = [(part, y) for part, y in zip(parts, duals, strict=True) if part.owner == owner]
            each = (y for _, y in own)
            if own[0][0].is_implied:
                leaves = [next(each) if leaf.constrained else None for leaf in space.leaves]
                found.append(space.structure.unflatten(leaves))
            else:
                found.append(next(each))
        return tuple(found)


judge.register(TermsTask, verdict.judge)
changed.register(TermsTask, derivatives.changed)
