"""The kind of critical point that the Riemannian Hessian shows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._sharding import partitioned_by_compiler
from .._values import is_traced, static, value_class
from ..geometry.linalg import matvec, vecmat
from ..geometry.vectors import Vector, add_scaled, scrambled
from ..methods.moves import ratio
from ..methods.objective import Objective
from ..solvers.preparation import prepare
from ..solvers.settings import checked_rtol
from ..solvers.site import Site
from ..tracing.compiling import run_compiled
from .criticality import is_critical
from .spectrum import flattened, is_partial, spectrum, unflattened

NUDGE = 1e-2  # the length of the steps to the neighbours in an `Inspection`


@value_class
class Classification:
    """The second-order nature of a point. It is a pytree.

    Attributes:
        index: The Morse index: the number of negative eigenvalues.
        nullity: The number of eigenvalues that are zero, or whose sign the point's own error could
            change.
        eigenvalues: Those of the Riemannian Hessian, rising.
        is_critical: As in `check_critical`.
        partial: True for a large problem. Then `eigenvalues` holds only the 8 lowest and the 8
            highest, and `index` and `nullity` count among these, so they are lower bounds.
    """

    index: Array
    nullity: Array
    eigenvalues: Array
    is_critical: Array
    partial: bool = static()

    @property
    def kind(self) -> Any:
        """`"minimum"`, `"saddle"`, `"maximum"` or `"not critical"`; for a batch, an array of them.

        Flat directions are ignored: where `nullity` is positive, higher derivatives have the say.
        """
        kinds = np.where(self.is_critical, second_order_kind(self), "not critical")
        return kinds if kinds.ndim else str(kinds)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.index) or not isinstance(self.index, jax.Array):
            return f"Classification(index={self.index}, nullity={self.nullity})"
        text = f"{self.kind}: index {self.index}, nullity {self.nullity}"
        if self.eigenvalues.size:
            text += f", eigenvalues from {self.eigenvalues[0]:.6g} to {self.eigenvalues[-1]:.6g}"
        return text + " (partial: the counts cover the extreme eigenvalues only)" * self.partial


@partitioned_by_compiler
def classify(
    cost: Callable,
    U: Any,
    args: Any = (),
    *,
    constrained: Any = None,
    rtol: Any = None,
    has_aux: bool = False,
) -> Classification:
    """Tell a minimum from a saddle or a maximum by the Riemannian Hessian at `U`.

    A point of more than 2000 real entries gets a matrix-free, `partial` answer. The keyword
    arguments are those of `check_critical`.
    """
    objective, arrays = prepare(cost, U, args, constrained, has_aux, "U")
    result = run_compiled(_classify, objective, arrays, checked_rtol(rtol))
    if not is_traced(result) and result.is_critical and not jnp.isfinite(result.eigenvalues).all():
        raise ValueError("The Hessian is not finite at U: the cost has no second derivative there.")
    return result


def second_order_kind(classification: Classification) -> np.ndarray:
    index, nullity = np.asarray(classification.index), np.asarray(classification.nullity)
    rising = classification.eigenvalues.shape[-1] - index - nullity
    known = np.isfinite(classification.eigenvalues).all(axis=-1)
    return np.select([~known, index == 0, rising == 0], ["unknown", "minimum", "maximum"], "saddle")


class Inspection(NamedTuple):
    """All that the Hessian says of a point. Lengths are in the units of its `Site`."""

    nature: Classification
    flat: Array  # the part of the nullity that is zero outright
    softest: Array  # the least |eigenvalue| outside the nullity
    stiffest: Array
    size: Array
    lengths: Any  # of the free leaves
    neighbours: list  # after Newton's step, and a nudge along a flat direction and ± the lowest


def _classify(objective: Objective, arrays: list, rtol: Any) -> Classification:
    return inspect(objective, arrays, rtol, False).nature


def inspect(objective: Objective, arrays: list, rtol: Any, is_end: bool) -> Inspection:
    """Inspect a point. The end of a solve counts as critical, whatever its tolerance was.

    The Hessian is taken again after Newton's step. Towards a degenerate point that step covers only
    a part of the way, and an eigenvalue that vanishes there shrinks by half or more.
    """
    feasibility = objective.space.feasibility(arrays)
    once = jax.jit(lambda point: _visit(objective, point, feasibility, rtol, is_end))

    def visit(state: tuple[Vector, Array], _: None) -> tuple[tuple[Vector, Array], Any]:
        blank = jax.tree.map(jnp.zeros_like, once.eval_shape(state[0]))
        onward, found = lax.cond(state[1], once, lambda _: blank, state[0])
        return lax.stop_gradient(onward), (found, state[1])

    both, visited = lax.scan(visit, (objective.space.pack(arrays), jnp.bool_(True)), length=2)[1]
    (found, values, zero), again = jax.tree.map(lambda x: x[0], both), both[1][1]
    shrinks = visited[1] & (jnp.abs(again - values) > jnp.abs(values) / 4)
    is_null = (jnp.abs(values) <= zero) | shrinks
    index, nullity = jnp.sum((values < 0) & ~is_null), jnp.sum(is_null)
    return found._replace(
        nature=dataclasses.replace(found.nature, index=index, nullity=nullity),
        softest=jnp.min(jnp.abs(values), where=~is_null, initial=jnp.inf),
    )


def _visit(
    objective: Objective, point: Vector, feasibility: Array, rtol: Any, is_end: bool
) -> tuple[tuple, tuple]:
    """Return Newton's point and whether to go there; and an inspection, eigenvalues and their 0."""
    space, site = objective.space, Site.at(objective, point, curved=True)
    problem, here = site.problem, site.here
    values, vectors = spectrum(space, here.point, site.hessian, problem.epsilon)
    users, critical = values, is_critical(site, feasibility, rtol)
    if space.free_leaves:

        def in_users_units(vector: Vector) -> Vector:
            return problem.stretched(site.hessian(problem.stretched(vector, -1)), -1)

        users = spectrum(space, here.point, in_users_units, problem.epsilon)[0]
    values, vectors = lax.stop_gradient((values, vectors))

    # A flat direction shows a curvature of the order of the remaining gradient, or of rounding.
    largest, normal = jnp.max(jnp.abs(values), initial=0), space.total(here.normal_norms)
    zero = (1e-8 if objective.is_double else 2e-5) * largest + 100 * problem.epsilon * normal
    zero += jnp.minimum(4 * here.grad_norm, 1e-2 * largest)
    slopes, is_flat = vecmat(flattened(space, here.gradient), vectors), jnp.abs(values) <= zero
    slopes += jnp.where(slopes < 0, -1, 1) * problem.epsilon * normal
    steps = jnp.clip(-slopes / jnp.where(is_flat, jnp.inf, values), -0.05, 0.05)
    reach = 1e3 * jnp.abs(steps).max(initial=0) * jnp.maximum(largest, space.total(site.scales))
    is_doubtful = jnp.any(~is_flat & (jnp.abs(values) < reach))

    def moved(weights: Array) -> Vector:
        step = unflattened(matvec(vectors, weights), here.point)
        return problem.stretched(space.project(add_scaled(here.point, 1, step)))

    mixture = jnp.where(is_flat, scrambled(values, 3) + 1, 0)
    lowest = jnp.zeros_like(values).at[:1].set(NUDGE)
    weights = steps, mixture * ratio(NUDGE, jnp.linalg.norm(mixture), 0), lowest, -lowest
    places = jax.vmap(moved)(lax.stop_gradient(jnp.stack(weights)))
    flat = is_flat.sum()
    found = Inspection(
        nature=Classification(flat, flat, users * problem.unit, critical, is_partial(space)),
        flat=flat,
        softest=zero,
        stiffest=largest * problem.unit,
        size=space.size(here.point),
        lengths=problem.lengths,
        neighbours=jax.tree.leaves(jax.vmap(space.unpack)(places)),
    )
    onward = tuple(x[0] for x in places), is_doubtful & (critical | is_end)
    return onward, (found, values * problem.unit, zero * problem.unit)
