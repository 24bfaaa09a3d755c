"""The spectrum of the Riemannian Hessian, and the kind of critical point that it shows."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._values import is_traced, static, value_class
from ..geometry.linalg import hermitian
from ..geometry.space import Space
from ..geometry.vectors import Vector, from_real, scrambled, to_real
from ..methods.objective import Objective
from ..methods.problem import Problem
from ..solvers.preparation import prepare
from ..solvers.settings import checked_rtol
from ..solvers.sharding import partitioned_by_compiler
from ..solvers.site import Site
from ..tracing.compiling import run_compiled
from .criticality import is_critical

DENSE_LIMIT = 2000  # real entries of a point, up to which the whole spectrum is computed
EXTREMES = 8  # eigenvalues computed at each end of a larger spectrum


@value_class
class Classification:
    """The second-order nature of a point. It is a pytree.

    Attributes:
        index: The Morse index: the number of negative eigenvalues.
        nullity: The number of eigenvalues that are zero to the accuracy of the point.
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
    result = run_compiled(classify_arrays, objective, arrays, checked_rtol(rtol))
    if not is_traced(result) and result.is_critical and not jnp.isfinite(result.eigenvalues).all():
        raise ValueError("The Hessian is not finite at U: the cost has no second derivative there.")
    return result


def second_order_kind(classification: Classification) -> np.ndarray:
    index, nullity = np.asarray(classification.index), np.asarray(classification.nullity)
    rising = classification.eigenvalues.shape[-1] - index - nullity
    known = np.isfinite(classification.eigenvalues).all(axis=-1)
    return np.select([~known, index == 0, rising == 0], ["unknown", "minimum", "maximum"], "saddle")


def classify_arrays(objective: Objective, arrays: list, rtol: Any) -> Classification:
    space = objective.space
    site = Site.at(objective, space.pack(arrays), curved=True)
    problem, here, hessian = site.problem, site.here, site.hessian
    flat, unflatten = _coordinates(space, here.point)
    size = flat(here.point).size

    def products(x: Array) -> tuple[Array, Array]:
        """Return Px and HPx, where P projects on the tangent space."""
        vector = space.tangent(here.point, unflatten(x))
        return flat(vector), flat(hessian(vector))

    partial = size > DENSE_LIMIT and space.dimension > 5 * EXTREMES
    if partial:
        eigenvalues = _extreme_eigenvalues(problem, products, size)
    else:
        P, H = lax.map(products, jnp.eye(size, dtype=space.dtype), batch_size=min(size, 32))
        # Lift the normal directions above the spectrum, then leave them out.
        above = 2 * jnp.max(jnp.sum(jnp.abs(H), axis=1))
        lifted = hermitian(H) + above * (jnp.eye(size, dtype=space.dtype) - P)
        eigenvalues = jnp.linalg.eigvalsh(lifted)[: space.dimension]

    # A flat direction shows a curvature of the order of the remaining gradient, or of rounding.
    resolution = 1e-8 if objective.is_double else 2e-5
    rounding = 100 * problem.epsilon * space.total(here.normal_norms)
    critical = is_critical(site, rtol)
    largest = jnp.max(jnp.abs(eigenvalues), initial=0)
    zero = resolution * largest + rounding + jnp.minimum(4 * here.grad_norm, 1e-2 * largest)
    return Classification(
        index=jnp.sum(eigenvalues < -zero),
        nullity=jnp.sum(jnp.abs(eigenvalues) <= zero),
        eigenvalues=eigenvalues * problem.unit,
        is_critical=critical,
        partial=partial,
    )


def _coordinates(space: Space, like: Vector) -> tuple[Callable, Callable]:
    """Return the maps between packed vectors and one real array."""
    parts, structure = jax.tree.flatten(to_real(like))
    ends = np.cumsum([part.size for part in parts])[:-1]

    def flatten(vector: Vector) -> Array:
        parts = jax.tree.leaves(to_real(vector))
        return jnp.concatenate([part.ravel().astype(space.dtype) for part in parts])

    def unflatten(x: Array) -> Vector:
        pairs = zip(jnp.split(x, ends), parts, strict=True)
        pieces = [a.reshape(b.shape).astype(b.dtype) for a, b in pairs]
        return from_real(jax.tree.unflatten(structure, pieces))

    return flatten, unflatten


def _extreme_eigenvalues(problem: Problem, products: Callable, size: int) -> Array:
    """Return both ends of the spectrum by a block method, which finds repeated eigenvalues."""
    from jax.experimental.sparse.linalg import lobpcg_standard

    block = jax.vmap(products, 1, 1)
    start = block(scrambled(jnp.zeros((size, EXTREMES), problem.space.dtype), 0))[0]

    def power(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = products(state[0] / jnp.maximum(state[1], jnp.finfo(start.dtype).tiny))[1]
        return image, jnp.linalg.norm(image)

    norm = lax.fori_loop(0, 20, power, (start[:, 0], jnp.linalg.norm(start[:, 0])))[1]
    unit = jnp.where(norm > 0, norm, 1)
    accuracy = math.sqrt(problem.epsilon) / 10

    def highest(sign: Array) -> Array:
        def shifted(X: Array) -> Array:
            """Apply 2P ± H/‖H‖, whose normal directions lie at the bottom of its spectrum."""
            PX, HX = block(X)
            return 2 * PX + sign * HX / unit

        # The tolerance of lobpcg_standard is per entry, with a factor of 10.
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            values = lobpcg_standard(shifted, start, m=3000, tol=accuracy / (10 * size))[0]
        return sign * (values - 2) * norm

    return jnp.sort(lax.map(highest, jnp.array([-1, 1], start.dtype)).ravel())
