"""Derivatives of a solution with terms.

The point and its duals together are a critical point of the augmented Lagrangian, whose Hessian
holds the active set. So the rule for a smooth cost applies to the pair.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._values import value_class
from ..geometry.linalg import scale
from ..geometry.space import Space
from ..geometry.vectors import Vector
from ..methods.objective import Objective
from ..solvers.implicit import sensitivities
from ..solvers.result import Result
from ..solvers.site import Site
from ..solvers.task import Task
from .composite import Augmented, Composite
from .gauge import Gauge


@value_class
class _Saddle(Objective):
    """The function of the pair, each in units in which it curves like the other."""

    composite: Composite
    penalties: tuple
    lengths: Any  # of the free leaves
    units: tuple  # of the duals

    def apart(self, pair: Vector) -> tuple[Vector, tuple]:
        point, duals = self.space.unpack(pair)
        point = self.composite.space.stretched(self.lengths, point)
        return point, tuple(map(scale, self.units, duals))

    def __call__(self, pair: Vector) -> tuple[Array, Any]:
        point, duals = self.apart(pair)
        value, notes = self.composite.as_a(Augmented, duals, self.penalties)(point)
        return value, notes.aux


def changed(
    task: Task, result: Result, zero: Result, rebuild: Callable, data: list, data_change: list
) -> Result:
    objective: Any = task.objective
    space, duals = objective.space, result.aux.duals
    fixed, point, frozen = lax.stop_gradient((objective, result.point, duals))
    gauge = Gauge.at(fixed, point)
    penalties = tuple(gauge.penalties)
    site = Site.at(
        fixed.as_a(Augmented, frozen, penalties), point, measured=False, energy=gauge.energy
    )
    lengths = site.problem.lengths
    curvature = gauge.slope / gauge.size
    units = tuple(scale(jnp.sqrt(curvature), jnp.sqrt(rho)) for rho in penalties)

    pair = (
        space.stretched(lengths, result.point, -1),
        tuple(scale(1 / u, y) for u, y in zip(units, duals, strict=True)),
    )
    both, pair = Space.of(pair, (tuple(x.form.constrained for x in space.stacks), False))

    def saddle(data: list) -> _Saddle:
        return _Saddle(objective.function, both, True, rebuild(data), penalties, lengths, units)

    change, value, aux = sensitivities(pair, saddle, data, data_change, rescaled=False)
    point, duals = saddle(data).apart(change)
    return dataclasses.replace(
        zero, point=point, aux=zero.aux._replace(aux=aux, value=value, duals=duals)
    )
