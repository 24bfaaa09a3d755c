"""The point that a solve with terms returns: with exact zeros, or with the least violation."""

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.vectors import select
from ..solvers.record import Record, written
from .envelope import steppers, to_users
from .tuning import Tunable


def ended(objective: Tunable, record: Record, pending: Array) -> Record:
    """If the solve ends here, move to the point that it is to return."""
    result, nearest = record.result, record.course.nearest
    goes_back = record.course.is_walled & record.course.is_spent & (result.status > 0)
    names = "point", "aux", "grad_norm"
    record = record.updated(
        **{name: select(goes_back, getattr(nearest, name), getattr(result, name)) for name in names}
    )
    if objective.stepped:
        ends = pending & (result.status >= 0)
        record = jax.lax.cond(ends, _made_sparse, lambda _, record: record, objective, record)
    result, history = record.result, record.result.history
    if history is None:
        return record
    point = None if history.point is None else objective.space.unpack(result.point)
    last = jax.tree.map(lambda x: x[result.steps], history)
    last = last._replace(value=result.aux.value, grad_norm=result.grad_norm, point=point)
    return record.updated(
        history=written(history, pending & (result.status >= 0), result.steps, last)
    )


def _made_sparse(objective: Tunable, record: Record) -> Record:
    """Take the proximal step, which has the exact zeros, if that can be made feasible."""
    space, notes, tuning = objective.space, record.result.aux, record.course.tuning
    users = to_users(objective, record.result.point)
    arrays, works = space.split(users), jnp.isfinite(notes.value)
    for j, leaf in steppers(objective, users, tuning.lengths).items():
        restored, is_feasible = leaf.restored(notes.shrunk[j])
        arrays[j], works = jnp.where(is_feasible, restored, arrays[j]), works & is_feasible
    point = space.join(
        [metric.whiten(x) for (_, metric), x in zip(space.parts, arrays, strict=True)]
    )
    found = objective.smoothed(tuning)(point)[1]
    works &= jnp.isfinite(found.value)
    notes = notes._replace(
        aux=found.aux, value=found.value, breaches=found.breaches, is_sparse=works
    )
    return record.updated(point=point, aux=notes).chosen(works, record)
