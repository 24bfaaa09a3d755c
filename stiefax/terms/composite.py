"""A cost with terms, f(x) + Σ h(c(x)), and the arrays c(x) that the terms apply to."""

import functools

import jax
from jax import Array

from .._values import static, value_class
from ..geometry.space import Space
from ..geometry.vectors import Vector, conjugate
from ..objectives.objective import TracedCost
from ..tracing.host import staged
from ..tracing.programs import Program, Traced
from .kinds import L21, Term


@value_class
class Part:
    """One array c(x), and its h. A term without `of` has a part for each constrained leaf."""

    term: Term
    function: Traced | None  # c, unless it is a leaf of the point
    leaf: int | None = static()
    is_proximal: bool = static()  # whether h is taken by a proximal step, and not by a penalty
    owner: int = static()  # its position among the user's terms
    is_implied: bool = static()  # whether that has no `of`

    def form(self, space: Space) -> jax.ShapeDtypeStruct:
        if self.function is not None:
            return self.function.program.outputs
        return jax.tree.leaves(space.example)[self.leaf]  # type: ignore[index]


@value_class
class TermArrays:
    """The map from a packed point to the array of each part."""

    parts: tuple[Part, ...]
    space: Space

    @property
    def programs(self) -> list[Program]:
        return [part.function.program for part in self.parts if part.function is not None]

    def __call__(self, point: Vector) -> tuple[Array, ...]:
        x = self.space.unpack(point)
        leaves = jax.tree.leaves(x)
        return tuple(leaves[p.leaf] if p.function is None else p.function(x) for p in self.parts)  # type: ignore[index]

    @staged
    def push_forward(self, point: Vector, vector: Vector) -> Vector:
        """Return c′(x)·vector."""
        return jax.jvp(self, (point,), (vector,))[1]

    @staged
    def pull_back(self, point: Vector, duals: Vector) -> Vector:
        """Return the Euclidean gradient of Σ⟨y, c(x)⟩."""
        return conjugate(jax.vjp(self, point)[1](conjugate(duals))[0])


@value_class
class Composite:
    cost: TracedCost
    parts: tuple[Part, ...]

    @property
    def space(self) -> Space:
        return self.cost.space

    @functools.cached_property
    def arrays(self) -> TermArrays:
        return TermArrays(self.parts, self.space)

    @functools.cached_property
    def proximal_leaves(self) -> list[int]:
        """The leaves that take a proximal step."""
        return sorted({p.leaf for p in self.parts if p.is_proximal and p.leaf is not None})

    def norms_on(self, leaf: int) -> list[int]:
        """Return the parts of a leaf's proximal step, in the order in which their maps compose."""
        own = [i for i, part in enumerate(self.parts) if part.is_proximal and part.leaf == leaf]
        return sorted(own, key=lambda i: isinstance(self.parts[i].term, L21))

    @functools.cached_property
    def in_users_coordinates(self) -> "Composite":
        """The same on the user's U, in which the zeros of a sparse solution are."""
        return Composite(self.cost.in_users_coordinates, self.parts) if self.space.metrics else self
