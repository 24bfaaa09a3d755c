"""The verdict on a point: stop there, move to a better one, or tell the method what to aim for."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..geometry.vectors import Vector, select
from .look import MOST_TRIES, Look, look
from .record import BLOCKED, RUNNING, STUCK, UNJUDGED, Record, entry, first_of, written
from .result import Cause, Status
from .site import GRACE, Site, default_rtol
from .task import Task

_DOUBTS = 6  # looks that may fail without finding a lower value


class Footing(NamedTuple):
    """What a method needs to set out from the point of a record."""

    ambient: Vector
    unit: Array
    lengths: Any
    noise: Any
    reduction: Array  # of ‖∂G‖, at which to ask for the next verdict

    @staticmethod
    def at(site: Site, reduction: Array) -> "Footing":
        problem = site.problem
        reduction = problem.number(reduction)
        return Footing(site.ambient, problem.unit, problem.lengths, problem.noise, reduction)


@functools.singledispatch
def judge(task: Task, record: Record) -> tuple[Record, Footing]:
    """Evaluate the cost at the record's point, and give the record its next status."""
    objective, settings, before = task.objective, task.settings, record.result
    space, pending = objective.space, (before.status < 0) & (before.status != RUNNING)
    site = Site.at(
        objective,
        before.point,
        measured=task.measures,
        curved=task.looks,
        energy=record.scale / task.radius,
    )
    problem, here = site.problem, site.here
    scale = space.total(site.scales) if task.measures else record.scale / problem.unit
    new = visited(task, record, site, jnp.maximum(scale, here.grad_norm) * problem.unit)

    stuck = (before.status == STUCK) | (before.status == BLOCKED)
    out_of_steps = before.steps >= settings.max_steps
    small = (
        space.safe_norm(problem.stretched(here.gradient, -1)) * problem.unit <= task.atol
    ) & ~task.endless
    reduction = problem.number(0)
    if settings.relative:
        is_default = settings.rtol is None
        excess = site.excess(
            default_rtol(objective) if is_default else settings.rtol, float(is_default)
        )
        small |= (excess <= allowed_excess(task, record, stuck)) & ~task.endless
        # Aim below the tolerance, which shifts a little as the point moves.
        reduction = jnp.where(excess < jnp.inf, record.demand / (2 * excess), 0.1)
    small &= here.is_finite

    # A stall of the default's cheap stage is left to the strong one.
    gives_up = stuck & (record.hard | (before.status == BLOCKED) | (len(task.stages) == 1))
    status = first_of(
        (~here.is_finite, Status.NON_FINITE),
        (small, Status.CONVERGED),
        (gives_up & (before.status == BLOCKED), Status.NON_FINITE),
        (gives_up, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
        otherwise=RUNNING,
    )
    cause = first_of(
        (~here.is_finite & jnp.isfinite(here.value), Cause.NAN_GRADIENT),
        (small & (before.steps == 0) & (not task.looks), Cause.CRITICAL_START),
        (gives_up & ~small, before.cause),
        otherwise=Cause.NONE,
    )
    new = new._replace(hard=record.hard | stuck).updated(status=status, cause=cause)
    if task.looks:
        new = after_a_look(task, new, site, small & pending, gives_up, settings.rtol is None)
    new = new.chosen(pending, record)
    return new, Footing.at(site, reduction)


def visited(task: Task, record: Record, site: Site, scale: Array) -> Record:
    """Return the record with what the site says of its point, and with the price of a verdict."""
    before, history = record.result, record.result.history
    if history is not None:
        first = entry(site.problem, task.settings, site.here, 0, 1)
        history = written(history, before.evaluations == 0, 0, first)
    new = record.at(site.problem, site.here)._replace(scale=scale)
    return new.updated(evaluations=before.evaluations + task.verdict_evaluations, history=history)


def allowed_excess(task: Task, record: Record, stuck: Array) -> Array:
    """Return how many times its tolerance the gradient may be. A solve at its end gets the most."""
    out_of_steps = record.result.steps >= task.settings.max_steps
    grace = GRACE if task.settings.rtol is None else 1
    return jnp.where(stuck, grace, jnp.where(out_of_steps, 1, record.demand))


def after_a_look(
    task: Task, record: Record, site: Site, wanted: Array, gives_up: Array, exact: Any
) -> Record:
    """Return the record after a look at the curvature, if one is `wanted`."""
    problem, settings, result = site.problem, task.settings, record.result
    method, price = task.stages[0], problem.objective.price
    allowance = (settings.max_evaluations - result.evaluations) // price
    precondition = None
    if getattr(method, "preconditioner", None) is not None:
        precondition = functools.partial(method.precondition, problem, site.here.point)  # type: ignore[attr-defined]
    seen: Look = look(site, precondition, wanted, record, allowance, exact)
    evaluations = result.evaluations + price * seen.evaluations
    out_of_steps = result.steps >= settings.max_steps
    in_vain = ~seen.is_lower
    is_last = in_vain & (record.doubts >= _DOUBTS)
    moves = seen.moved & ~out_of_steps & ~is_last
    status = first_of(
        (moves, UNJUDGED),
        (seen.evaluations >= allowance - MOST_TRIES, Status.MAX_EVALUATIONS),
        (seen.passed, Status.CONVERGED),
        (out_of_steps, Status.MAX_STEPS),
        ((gives_up | is_last) & seen.will_do, Status.CONVERGED),
        (gives_up | is_last, Status.STALLED),
        otherwise=UNJUDGED,
    )
    cause = first_of(
        (status == Status.STALLED.value, Cause.PRECISION),
        (~seen.is_known, Cause.NO_HESSIAN),
        otherwise=Cause.NONE,
    )
    steps, history = result.steps + moves.astype(jnp.int32), result.history
    if history is not None:
        history = written(
            history, moves, steps, entry(problem, settings, seen.here, seen.step_size, evaluations)
        )
    is_far = (status == UNJUDGED) & (seen.shortfall > 1)
    excess = site.excess(default_rtol(task.objective), 1)
    tighter = jnp.minimum(record.demand, excess) * jnp.clip(1 / seen.shortfall, 1e-3, 0.3)
    looked = record.at(problem, select(moves, seen.here, site.here))._replace(
        hard=record.hard | is_far,
        demand=jnp.where(is_far, tighter, record.demand),
        doubts=record.doubts + in_vain.astype(jnp.int32),
    )
    looked = looked.updated(
        status=status, cause=cause, steps=steps, evaluations=evaluations, history=history
    )
    return looked.chosen(wanted, record)
