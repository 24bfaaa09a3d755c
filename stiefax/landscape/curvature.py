"""The kind of critical point that the Riemannian Hessian shows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _arrays as xp
from .._scan import scan
from .._sharding import partitioned_by_compiler
from .._types import Args, Cost, Mask, Point, PyTree, Scalar
from .._values import is_traced, static, value_class
from ..geometry.linalg import matvec, ratio, vecmat
from ..geometry.space import Lengths, Space
from ..geometry.vectors import Vector, add_scaled, flattened, scrambled, unflattened
from ..objectives.entry import takes_cost
from ..objectives.objective import Objective
from ..objectives.scaling import ScaledPoint
from ..solvers.settings import checked_rtol
from ..tracing.host import run_soonest
from .criticality import is_critical, prepare_point
from .spectrum import is_partial, spectrum

NUDGE = 1e-2  # the length of the steps to the neighbours in an `Inspection`


@value_class
class Classification:
    """The type of a point, from the eigenvalues of its Riemannian Hessian. It is a pytree.

    Attributes:
        index: The Morse index: the number of negative eigenvalues.
        nullity: The number of eigenvalues that are zero, or whose sign the point's own error could
            change.
        eigenvalues: Those of the Riemannian Hessian, rising.
        is_critical: As in `check_critical`.
        partial: True for a large problem. Then `eigenvalues` holds only the 8 lowest and the 8
            highest, and `index` and `nullity` count among these, so they are lower bounds.

    Example:
        >>> print(sx.classify(jnp.sum, jnp.full(4, 0.5)).index)
        3
    """

    index: Array
    nullity: Array
    eigenvalues: Array
    is_critical: Array
    partial: bool = static()

    @property
    def kind(self) -> str | np.ndarray:
        """`"minimum"`, `"saddle"`, `"maximum"` or `"not critical"`; for a batch, an array of them.

        Flat directions are ignored: where `nullity` is positive, higher derivatives decide.
        """
        kinds = np.where(self.is_critical, second_order_kind(self), "not critical")
        return kinds if kinds.ndim else str(kinds)

    def __repr__(self) -> str:
        if (
            is_traced(self)
            or np.ndim(self.index)
            or not isinstance(self.index, jax.Array | np.generic)
        ):
            return f"Classification(index={self.index}, nullity={self.nullity})"
        text = f"{self.kind}: index {self.index}, nullity {self.nullity}"
        if self.eigenvalues.size:
            text += f", eigenvalues from {self.eigenvalues[0]:.6g} to {self.eigenvalues[-1]:.6g}"
        return text + " (partial: the counts cover the extreme eigenvalues only)" * self.partial


@takes_cost
@partitioned_by_compiler
def classify(
    cost: Cost,
    U: Point,
    args: Args = (),
    *,
    constrained: Mask = None,
    rtol: Scalar | None = None,
    has_aux: bool = False,
) -> Classification:
    """Tell a minimum from a saddle or a maximum by the Riemannian Hessian at `U`.

    A point of more than 2000 real entries gets a matrix-free, `partial` answer.

    Args:
        cost: As for `minimize`.
        U: The point.
        args: As for `minimize`.
        constrained: As for `minimize`.
        rtol: As for `check_critical`.
        has_aux: As for `minimize`.

    Returns:
        A `Classification`.

    Example:
        >>> print(sx.classify(lambda u: jnp.array([1.0, 2, 3]) @ u**2, jnp.eye(3)[1]).kind)
        saddle
    """
    objective, arrays = prepare_point(cost, U, args, constrained, has_aux)
    share = inspection_share(objective.space)
    result = run_soonest(_classify, objective, arrays, checked_rtol(rtol), share=share)
    if not is_traced(result) and result.is_critical and not np.isfinite(result.eigenvalues).all():
        raise ValueError("The Hessian is not finite at U: the cost has no second derivative there.")
    return result


def second_order_kind(classification: Classification) -> np.ndarray:
    index, nullity = np.asarray(classification.index), np.asarray(classification.nullity)
    rising = classification.eigenvalues.shape[-1] - index - nullity
    known = np.isfinite(classification.eigenvalues).all(axis=-1)
    return np.select([~known, index == 0, rising == 0], ["unknown", "minimum", "maximum"], "saddle")


class Inspection(NamedTuple):
    """All that the Hessian says of a point. Lengths are in the units of its `ScaledPoint`."""

    classification: Classification
    flat: Array  # the part of the nullity that is zero outright
    softest: Array  # the least |eigenvalue| outside the nullity
    stiffest: Array
    size: Array
    lengths: Lengths  # of the free leaves
    neighbours: list  # after Newton's step, and a nudge along a flat direction and ± the lowest


def inspection_share(space: Space) -> float:
    """Return the time of an inspection on the host, over that of its compilation.

    The former is 5 ms, and 0.15 ms for each product; the latter about 2.5 s. JAX's LOBPCG, which
    finds a partial spectrum, runs only compiled.
    """
    return 1.0 if is_partial(space) else 2e-3 + 6e-5 * space.entries


def _classify(objective: Objective, arrays: list, rtol: Scalar | None) -> Classification:
    return inspect(objective, arrays, rtol, False).classification


def inspect(objective: Objective, arrays: list, rtol: Scalar | None, is_end: bool) -> Inspection:
    """Inspect a point. The end of a solve counts as critical, whatever its tolerance was.

    The Hessian is taken again after Newton's step. Towards a degenerate point that step covers only
    a part of the way, and an eigenvalue that vanishes there shrinks by half or more.
    """
    feasibility = objective.space.feasibility(arrays)
    visit = functools.partial(_visit, objective, feasibility, rtol, is_end)
    (found, values, zero), again, is_revisited = _twice(visit, objective.space.pack(arrays))
    shrinks = is_revisited & (abs(again[1] - values) > abs(values) / 4)
    is_null = (abs(values) <= zero) | shrinks
    index, nullity = _count((values < 0) & ~is_null), _count(is_null)
    return found._replace(
        classification=dataclasses.replace(found.classification, index=index, nullity=nullity),
        softest=abs(values).min(where=~is_null, initial=np.inf),
    )


def _count(flags: Array) -> Array:
    return flags.sum(dtype=jax.dtypes.canonicalize_dtype(int))


def _twice(visit: Callable, point: Vector) -> tuple[PyTree, PyTree, Array]:
    """Visit a point, and the one that it leads to if that is wanted."""
    if xp.is_host(point[0]):
        (onward, is_wanted), first = visit(point)
        return first, visit(onward)[1] if is_wanted else first, is_wanted
    once = jax.jit(visit)  # in a scan, so that it is compiled once

    def step(state: tuple[Vector, Array], _: None) -> tuple[tuple[Vector, Array], PyTree]:
        blank = jax.tree.map(jnp.zeros_like, once.eval_shape(state[0]))
        onward, found = lax.cond(state[1], once, lambda _: blank, state[0])
        return lax.stop_gradient(onward), (found, state[1])

    both, visited = scan(step, (point, jnp.bool_(True)), length=2)[1]
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both), visited[1]


def _visit(
    objective: Objective, feasibility: Array, rtol: Scalar | None, is_end: bool, point: Vector
) -> tuple[tuple, tuple]:
    """Return Newton's point and whether to go there; and an inspection, eigenvalues and their 0."""
    space, local = objective.space, ScaledPoint.at(objective, point, with_hessian=True)
    problem, iterate = local.problem, local.iterate
    values, vectors = spectrum(space, iterate.point, local.hessian, problem.epsilon)
    users, critical = values, xp.TRUE if is_end else is_critical(local, feasibility, rtol)
    if space.free_leaves:

        def in_users_units(vector: Vector) -> Vector:
            return problem.rescale(local.hessian(problem.rescale(vector, -1)), -1)

        users = spectrum(space, iterate.point, in_users_units, problem.epsilon)[0]
    values, vectors = xp.stop_gradient((values, vectors))

    # A flat direction shows a curvature of the order of the remaining gradient, or of rounding.
    largest, normal = abs(values).max(initial=0), space.total(iterate.normal_norms)
    is_exact = objective.has_hessian and not is_partial(space)
    zero = (
        xp.where(objective.is_double, 1e-13 if is_exact else 1e-8, 2e-5) * largest
        + 100 * problem.epsilon * normal
    )
    zero += xp.minimum(4 * iterate.grad_norm, 1e-2 * largest)
    slopes, is_flat = vecmat(flattened(iterate.gradient, space.dtype), vectors), abs(values) <= zero
    slopes = slopes + xp.where(slopes < 0, -normal, normal) * problem.epsilon
    steps = xp.clip(-slopes / xp.where(is_flat, np.inf, values), -0.05, 0.05)
    uncertainty = (
        1e3 * abs(steps).max(initial=0) * xp.maximum(largest, space.total(local.gradient_scales))
    )
    is_uncertain = (~is_flat & (abs(values) < uncertainty)).any()

    def moved(weights: Array) -> Vector:
        step = unflattened(matvec(vectors, weights), iterate.point)
        return problem.rescale(space.project(add_scaled(iterate.point, 1, step)))

    mixture = xp.where(is_flat, scrambled(values, 3) + 1, 0)
    lowest = xp.set_at(xp.zeros_like(values), slice(1), NUDGE)
    weights = steps, mixture * ratio(NUDGE, xp.sqrt((mixture**2).sum()), 0), lowest, -lowest
    places = xp.map_rows(moved, xp.stop_gradient(xp.stack(weights)), like=values, vectorised=True)
    flat = _count(is_flat)
    found = Inspection(
        classification=Classification(
            flat, flat, users * problem.unit, critical, is_partial(space)
        ),
        flat=flat,
        softest=zero,
        stiffest=largest * problem.unit,
        size=space.size(iterate.point),
        lengths=problem.lengths,
        neighbours=jax.tree.leaves(xp.map_rows(space.unpack, places, like=values, vectorised=True)),
    )
    onward = tuple(x[0] for x in places), is_uncertain & critical
    return onward, (found, values * problem.unit, zero * problem.unit)
