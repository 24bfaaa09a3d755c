"""A cost with terms, f(x) + Σ h(c(x)), and the smooth functions that stand in for it."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._values import static, value_class
from ..geometry.linalg import inner, products, scale
from ..geometry.vectors import Vector
from ..methods.objective import Objective
from .kinds import Term

C = TypeVar("C", bound="Composite")


@value_class
class Part:
    """One array c(x), and its h."""

    term: Term
    owner: int = static()  # its position among the user's terms
    is_implied: bool = static()  # whether that has no `of`, and so a part for each leaf
    leaf: int | None = static()  # the leaf that c is, if h is taken by a proximal step on it


class Notes(NamedTuple):
    """What a stand-in finds at a point, beside its own value."""

    aux: Any  # the user's
    value: Array  # of the cost with its terms
    breaches: Array  # for each part
    duals: tuple  # for each part, a subgradient of h at a point near c(x)
    shrunk: dict[int, Array]  # for each leaf with a proximal step, where that leads
    normals: dict[int, Array]  # and the multiplier of its orthogonality
    overlong: Array  # whether that step is too long for the curvature
    is_sparse: Array  # whether the point has been made `shrunk`


@value_class
class Composite(Objective):
    """Its function returns f, and as its aux the user's aux and the array of each part."""

    parts: tuple[Part, ...]

    def as_a(self, kind: type[C], *fields: Any) -> C:
        return kind(self.function, self.space, True, self.parts, *fields)

    @property
    def stepped(self) -> list[int]:
        """The leaves that take a proximal step."""
        return sorted({part.leaf for part in self.parts if part.leaf is not None})

    @property
    def is_valid(self) -> Array:
        """Whether every weight is in range, which a traced one may not be."""
        return jnp.stack([jnp.bool_(part.term.is_valid) for part in self.parts]).all()

    @property
    def in_users_coordinates(self) -> Any:
        return dataclasses.replace(self, space=dataclasses.replace(self.space, metrics=()))

    def pieces(self, point: Vector) -> tuple[Array, Any, tuple]:
        """Return f, the user's aux, and the array of each part."""
        value, (aux, arrays) = Objective.__call__(self, point)
        return value, aux, arrays

    def added(self, numbers: list[Array]) -> Array:
        return sum((x.astype(self.dtype) for x in numbers), jnp.zeros((), self.dtype))


@value_class
class Lagrangian(Composite):
    """f + Σ⟨y, c⟩ + Σρ|c − anchor|²/2. With every penalty on, it bounds `Augmented`'s curvature."""

    duals: tuple
    penalties: tuple
    anchors: tuple

    def __call__(self, point: Vector) -> tuple[Array, Any]:
        value, _, arrays = self.pieces(point)
        each = zip(arrays, self.duals, self.penalties, self.anchors, strict=True)
        added = [inner(y, c) + _half_square(c - a, rho) for c, y, rho, a in each if y is not None]
        return value + self.added(added), None


@value_class
class Augmented(Composite):
    """The augmented Lagrangian, f + Σ min_z h(z) + ⟨y, c − z⟩ + ρ|c − z|²/2.

    It leaves out a part whose penalty is None. Its aux is `Notes`.
    """

    duals: tuple
    penalties: tuple

    def shown(self, value: Array, aux: Notes) -> Array:
        return aux.value

    def __call__(self, point: Vector) -> tuple[Array, Notes]:
        cost, aux, arrays = self.pieces(point)
        found = list(map(_augmented, self.parts, arrays, self.duals, self.penalties))
        smooth, heights, violations, duals = zip(*found, strict=True)
        breaches, no = jnp.stack([x.astype(self.space.dtype) for x in violations]), jnp.bool_(False)
        value, breaches, duals = lax.stop_gradient(
            (cost + self.added(list(heights)), breaches, duals)
        )
        return cost + self.added(list(smooth)), Notes(aux, value, breaches, duals, {}, {}, no, no)


def _augmented(part: Part, c: Array, y: Array, rho: Array | None) -> tuple:
    """Return a part's share of the function, its true value, its breach and its next dual."""
    term, zero = part.term, jnp.zeros((), c.real.dtype)
    frozen, seen = lax.stop_gradient((term, c))
    if rho is None:
        return zero, frozen.height(seen), zero, y
    w = c + scale(1 / rho, y)
    excess = frozen.excess(lax.stop_gradient(w), 1 / rho)
    z = lax.stop_gradient(w) - excess
    # Only the term's own data, such as a weight, have a derivative through its height.
    smooth = term.height(z) + _pull(term, w, rho) - _half_square(y, 1 / rho)
    breach = frozen.breach(seen, z)
    height = jnp.where(breach > 0, frozen.height(z), frozen.height(seen))
    return smooth, height, breach, scale(rho, excess)


@jax.custom_jvp
def _pull(term: Term, w: Array, rho: Array) -> Array:
    """Return ρ|w − z|²/2 at z = prox(w). As z is a minimum, it counts as fixed in the slope."""
    return _half_square(term.excess(w, 1 / rho), rho)


@_pull.defjvp
def _pull_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    term, w, rho = primals
    return _pull(*primals), inner(scale(rho, term.excess(w, 1 / rho)), tangents[1])


def _half_square(x: Array, weights: Array) -> Array:
    return jnp.sum(products(scale(weights, x), x)) / 2
