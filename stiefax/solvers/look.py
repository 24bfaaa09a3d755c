"""The look that earns CONVERGED: ask the model for a better point, and try what it suggests."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..geometry.retractions import Polar
from ..geometry.vectors import scaled, select
from ..methods.moves import attempt, move_along, ratio
from ..methods.problem import Iterate, Operator
from .model import Findings, Model
from .record import Record
from .site import Site

_TRIES = 6  # of ever shorter steps along a way down; a flat direction then gets one to each side
_PROBE = 0.1  # the length of those two
MOST_TRIES = _TRIES + 2

# The relative distance to the minimum, by whether the dtype is float64: that aimed for; that at
# which a start passes, so that a solution passes again; and that accepted if no method gets nearer.
_REACH = {False: (1e-3, 3e-3, 3e-3), True: (1e-4, 1e-3, 1e-2)}


class Look(NamedTuple):
    """The outcome of a look."""

    passed: Array
    will_do: Array  # if nothing better can be had
    moved: Array
    is_lower: Array  # whether the values confirm the move, and not just the slopes
    here: Iterate
    step_size: Array
    shortfall: Array  # how many times too far the minimum seemed
    evaluations: Array
    is_known: Array  # False if it passed only because the Hessian is not finite


class _Search(NamedTuple):
    untried: Array
    here: Iterate
    step_size: Array
    moved: Array
    is_lower: Array
    evaluations: Array


def look(
    site: Site,
    precondition: Operator | None,
    wanted: Array,
    record: Record,
    allowance: Array,
    exact: Any,
) -> Look:
    """Look for a way down and, if the solve is to be `exact`, measure the distance that is left."""
    problem, model = site.problem, Model(site, precondition)
    steps = record.result.steps
    aimed, again, enough = _REACH[problem.objective.is_double]
    reach = problem.number(jnp.where(steps == 0, again, aimed))
    kick, newton = _effort(site, steps, record.patterned)
    kick = jnp.where(wanted, jnp.minimum(kick, allowance - MOST_TRIES), 0)
    newton = jnp.where(wanted & exact, jnp.minimum(newton, allowance - MOST_TRIES - kick), 0)
    found = model.examine((kick, newton), reach)
    is_far = (found.distance > reach) & exact
    turn = np.arange(MOST_TRIES)
    untried = jnp.where(turn < _TRIES, found.falls | (is_far & (turn < 3)), found.has_flat & exact)
    zero, no = problem.number(0), jnp.bool_(False)
    search = lax.while_loop(
        lambda s: s.untried.any() & ~s.moved,
        lambda s: _try(model, found, found.bound > reach, s),
        _Search(untried & wanted & found.is_known, site.here, zero, no, no, jnp.int32(0)),
    )
    is_near = ~is_far | (found.bound <= reach) | ~found.is_known
    return Look(
        passed=is_near & ~search.moved,
        will_do=jnp.minimum(found.distance, found.bound) <= enough,
        moved=search.moved,
        is_lower=search.is_lower,
        here=search.here,
        step_size=search.step_size,
        shortfall=jnp.where(found.falls, 1, found.distance / reach),
        evaluations=found.products + search.evaluations,
        is_known=found.is_known,
    )


def _effort(site: Site, steps: Array, patterned: Array) -> tuple[Array, Array]:
    """Return the most products for the kick and for Newton's step.

    The steps that the solve took show how hard the problem is, unless it began near its end. From a
    random start a saddle is rare, and in float64 the gradient has said much already.
    """
    most = min(5 * site.problem.space.dimension + 20, 5000)
    brief = ~patterned & site.problem.objective.is_double
    usual = jnp.where(brief, 6 + steps // 10, 30 + steps // 2)
    kick = jnp.where(steps == 0, most, jnp.maximum(usual, 40 - 2 * steps))
    return jnp.minimum(kick, most), jnp.minimum(jnp.maximum(kick, 20 + steps // 2), most)


def _try(model: Model, found: Findings, is_unsure: Array, search: _Search) -> _Search:
    """Try the next point. Slopes alone count as evidence only if the model `is_unsure`."""
    problem, here, space = model.site.problem, model.site.here, model.space
    turn = jnp.argmax(search.untried).astype(jnp.int32)
    probing = turn >= _TRIES
    direction = space.tangent(here.point, select(probing, found.flat, found.way_down))
    shrink = problem.number(0.25) ** problem.number(turn)
    unit = ratio(1, space.norm(direction), 0)
    downhill = jnp.where(space.inner(here.gradient, direction) > 0, -1, 1)
    factor = (
        jnp.where(found.falls, downhill * 0.5 * ratio(1, model.extent(direction), 0), 1) * shrink
    )
    factor = jnp.where(probing, jnp.where(turn == _TRIES, _PROBE, -_PROBE) * unit, factor)
    move = move_along(problem, Polar(), here, scaled(factor, direction), problem.number(1))
    outcome = attempt(problem, here, move)

    # The assumed noise can be far above the real one, so values that match the slopes count too.
    fall = problem.number(here.value - outcome.trial.value) / problem.unit
    expected = -move.length * (move.slope + outcome.slope) / 2
    resolved = fall > 8 * problem.epsilon * problem.number(jnp.abs(here.value)) / problem.unit
    is_lower = (fall > outcome.noise) | (resolved & (jnp.abs(fall - expected) < fall / 4))
    is_lower &= ~probing | (
        fall > 2 * here.grad_norm * move.distance
    )  # more than the slope explains
    bends = move.length * outcome.slope < found.curvature * move.distance**2 / 4
    seems_lower = (outcome.change < 0) & ~probing & jnp.where(found.falls, bends, is_unsure)
    moved = (is_lower | seems_lower) & outcome.trial.is_finite
    return _Search(
        untried=search.untried & (jnp.arange(MOST_TRIES, dtype=jnp.int32) != turn),
        here=select(moved, outcome.trial, here),
        step_size=move.distance,
        moved=moved,
        is_lower=is_lower,
        evaluations=search.evaluations + 1,
    )
