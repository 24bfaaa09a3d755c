"""The verdict on a point of a solve with terms: renew the duals, or test the optimality conditions.

The duals are always subgradients at some z. So the conditions hold once the gradient of the
Lagrangian is small and each z is near its c(x), which makes for feasibility and complementarity.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..geometry.vectors import Vector, select
from ..solvers.record import BLOCKED, RUNNING, STUCK, UNJUDGED, Record, first_of
from ..solvers.result import Cause, Status
from ..solvers.site import GRACE, Site, default_rtol
from ..solvers.task import Task
from ..solvers.verdict import Footing, after_a_look, allowed_excess, visited
from .composite import Notes
from .course import Course
from .ending import ended
from .envelope import to_users
from .gauge import Gauge
from .tuning import Tunable

_REDUCTION = 0.03  # of the gradient in a round, while the duals are unsettled
_LOOSEST = 1e-4  # gap that an atol allows
_EASED = 0.3, 0.003  # the share of the weights in an eased first round, and its reduction


def judge(task: Task, record: Record) -> tuple[Record, Footing]:
    objective: Any = task.objective
    settings, before, space = task.settings, record.result, objective.space
    pending = (before.status < 0) & (before.status != RUNNING)
    gauge = Gauge.at(objective, before.point)
    course, is_renewed = _renewed(task, record, gauge)
    site = Site.at(
        objective.smoothed(course.tuning), before.point, curved=task.looks, energy=gauge.energy
    )
    problem, here, notes = site.problem, site.here, site.here.aux
    scale = jnp.maximum(space.total(site.scales) * problem.unit, gauge.slope)
    new = visited(task, record, site, scale)

    gaps, is_met = _gaps(task, course, gauge, notes)
    is_settled = is_met.all() & ~notes.overlong & ~course.stale
    stuck, blocked = (before.status == STUCK) & ~is_renewed, before.status == BLOCKED
    is_default, out_of_steps = settings.rtol is None, before.steps >= settings.max_steps
    # Penalties steepen the stand-in, and must not loosen the tolerance with it.
    excess = site.excess(_rtol(task) * gauge.slope / scale, float(is_default))
    is_small = (excess <= allowed_excess(task, record, stuck)) | (new.result.grad_norm <= task.atol)
    is_optimal = is_small & is_settled & here.is_finite
    gives_up = stuck & (record.hard | (len(task.stages) == 1))
    softens = stuck & ~is_optimal & (course.boosts.max() > 1)
    course = _with_nearest(task, select(softens, course.softened(), course), new, gaps)

    status = first_of(
        (~here.is_finite, Status.NON_FINITE),
        (is_optimal, Status.CONVERGED),
        (blocked, Status.NON_FINITE),
        (course.is_spent & course.is_walled & ~course.was_feasible, Status.INFEASIBLE),
        (course.is_spent | (gives_up & ~softens), Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
        (softens | notes.overlong, UNJUDGED),
        otherwise=RUNNING,
    )
    cause = first_of(
        (~here.is_finite & jnp.isfinite(here.value), Cause.NAN_GRADIENT),
        (is_optimal & (before.steps == 0) & (not task.looks), Cause.CRITICAL_START),
        (blocked, before.cause),
        (course.is_spent, Cause.MULTIPLIERS),
        otherwise=Cause.NONE,
    )
    new = new._replace(course=course, hard=record.hard | stuck).updated(status=status, cause=cause)
    if task.looks:  # a gap that will not close may be held open by a saddle
        is_wary = (status == RUNNING) & (course.idle == 2)
        wanted = (is_optimal | is_wary) & pending
        looked = after_a_look(task, new, site, wanted, gives_up, is_optimal & is_default)
        goes_on = is_wary & (looked.result.status != UNJUDGED)
        new = looked.updated(status=jnp.where(goes_on, RUNNING, looked.result.status))
    result, most = new.result, settings.max_evaluations - task.verdict_evaluations
    is_cut = (result.status == UNJUDGED) & (result.evaluations > most)
    new = new.updated(status=first_of((is_cut, Status.MAX_EVALUATIONS), otherwise=result.status))
    new = ended(objective, new, pending).chosen(pending, record)
    reduction = jnp.where(excess < jnp.inf, record.demand / (2 * excess), 0)
    reduction = jnp.where(is_settled, reduction, jnp.maximum(reduction, _REDUCTION))
    return new, Footing.at(site, jnp.where(course.tuning.share < 1, _EASED[1], reduction))


def _rtol(task: Task) -> Array:
    rtol = default_rtol(task.objective) if task.settings.rtol is None else task.settings.rtol
    return jnp.asarray(rtol).astype(task.objective.space.dtype)


def _gaps(task: Task, course: Course, gauge: Gauge, notes: Notes) -> tuple[Array, Array]:
    """Return the gap of each part, and whether it is within the tolerance."""
    is_lenient = (course.idle >= 2) & (task.settings.rtol is None)
    rtol = _rtol(task) * jnp.where(is_lenient, GRACE, 1).astype(task.atol.dtype)
    # atol is in the units of the gradient, so a gap gets the same share of its own scale.
    share = jnp.clip(task.atol / gauge.slope, 100 * task.objective.epsilon, _LOOSEST)
    rtol, tuning = jnp.maximum(rtol, jnp.where(task.atol > 0, share, 0)), course.tuning
    gaps = []
    for new, old, rho, spread in zip(notes.duals, *tuning[:2], gauge.spreads, strict=True):
        gap = 0 * spread if rho is None else jnp.abs(new - old) / rho
        gaps.append((gap / spread).max().astype(rtol.dtype))
    return jnp.stack(gaps), jnp.stack(gaps) <= rtol


def _renewed(task: Task, record: Record, gauge: Gauge) -> tuple[Course, Array]:
    """Return the course for the round to come, and whether its stand-in is a new one."""
    objective: Any = task.objective
    course, notes = record.course, record.result.aux
    gaps, is_met = _gaps(task, course, gauge, notes)
    is_due = course.stale | notes.overlong | ~is_met.all()
    new = course.after(gaps, is_met, notes.overlong)
    duals = select(notes.overlong, course.tuning.duals, notes.duals)
    tuning = objective.tuned(gauge, record.result.point, duals, new.boosts, new.caution)
    if len(task.stages) > 1:  # the default method, on norms of the point alone
        is_far = gauge.site.here.grad_norm > objective.space.total(gauge.site.scales) / 10
        eases = (course.rounds == 0) & is_far & _is_dense(objective, record.result.point)
        tuning = tuning._replace(share=jnp.where(eases, _EASED[0], tuning.share))
        new = new._replace(stale=eases)
    old = course._replace(tuning=course.tuning._replace(normals=notes.normals))
    return select(is_due, new._replace(tuning=tuning), old), is_due


def _is_dense(objective: Tunable, point: Vector) -> Array:
    """From such a start, full weights would keep the entries that chance made largest."""
    arrays = objective.space.split(to_users(objective, point))
    sizes = [jnp.abs(arrays[j]) for j in objective.stepped]
    return jnp.stack([(x.min() > 0) & (4 * x.mean() ** 2 > (x**2).mean()) for x in sizes]).all()


def _with_nearest(task: Task, course: Course, record: Record, gaps: Array) -> Course:
    breaches, result = record.result.aux.breaches, dataclasses.replace(record.result, history=None)
    is_nearer = ~(breaches.max() > course.nearest.aux.breaches.max())
    is_feasible = jnp.all((breaches == 0) | (gaps <= GRACE * default_rtol(task.objective)))
    return course._replace(
        nearest=select(is_nearer, result, course.nearest),
        was_feasible=course.was_feasible | is_feasible,
    )
