"""The forward–backward envelope: a smooth function with the minima of f(U) + h(U).

With V the proximal step of length t, it is φ(U) = f + ⟨∇f, V⟩ + ‖V‖²/2t + h(U + V). While t is
below the inverse curvature, φ is stationary just where V = 0. Along the entries that are not zero
it curves like f, so a quasi-Newton method runs as fast as on a smooth problem. A penalty would need
a curvature far above f's.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._values import value_class
from ..geometry.linalg import inner, scale
from ..geometry.vectors import Vector, select, zeros_like
from .composite import Augmented, Composite, Notes
from .kinds import L21
from .proximal import Stepper

_LONGEST = 0.8  # t times the curvature along the step


def to_users(objective: Composite, point: Vector) -> Vector:
    """Return a packed point in the user's coordinates, in which the zeros are."""
    space = objective.space
    if not space.metrics:
        return point
    return objective.in_users_coordinates.space.pack(jax.tree.leaves(space.unpack(point)))


def norms_on(objective: Composite, leaf: int) -> list[int]:
    """Return the parts that act on a leaf, in the order in which their proximal maps compose."""
    parts = [i for i, part in enumerate(objective.parts) if part.leaf == leaf]
    return sorted(parts, key=lambda i: isinstance(objective.parts[i].term, L21))


def steppers(
    objective: Composite, users: Vector, lengths: dict, share: Any = 1.0
) -> dict[int, Stepper]:
    space, found = objective.space, {}
    for j in objective.stepped:
        terms = [objective.parts[i].term.times(share) for i in norms_on(objective, j)]  # type: ignore[attr-defined]
        found[j] = Stepper(*space.parts[j], terms, space.split(users)[j], lengths[j])
    return found


@value_class
class Envelope(Augmented):
    """The envelope of an augmented Lagrangian, for the norms that it leaves out."""

    lengths: dict[int, Array]  # t for each leaf
    normals: dict[int, Array]  # a guess of its Λ
    share: Array  # of the weights

    @property
    def price(self) -> int:
        return 2  # a gradient and a Hessian product

    def near(self, aux: Notes) -> "Envelope":
        return dataclasses.replace(self, normals=aux.normals)

    def differentiate(self, point: Vector, wanted: Any = True) -> tuple[Array, Any, Vector]:
        return self.linearize(point)[0] if wanted is True else super().differentiate(point, wanted)

    def linearize(self, point: Vector) -> tuple[tuple, Callable]:
        """The derivative leaves out what vanishes with the step, and a normal part."""
        users = to_users(self, point)
        smooth = self.in_users_coordinates.as_a(Augmented, self.duals, self.penalties)
        (value, notes, gradient), hessian = smooth.linearize(users)
        leaves, slopes = steppers(self, users, self.lengths, self.share), self.space.split(gradient)
        steps = {j: leaf.step(slopes[j], self.normals[j]) for j, leaf in leaves.items()}

        def bent(moves: dict[int, Array]) -> list[Array]:
            """Return (∇²f − BΛ)V, for a V in the stepped leaves."""
            vector = [moves.get(j, jnp.zeros_like(x)) for j, x in enumerate(slopes)]
            return curved(vector)

        def curved(vector: list[Array]) -> list[Array]:
            image = self.space.split(hessian(self.space.join(vector)))
            for j, leaf in leaves.items():
                image[j] -= leaf.times(vector[j], steps[j].normal)
            return image

        moves = {j: steps[j].shrunk - leaf.U for j, leaf in leaves.items()}
        images = bent(moves)
        ambient = [x + y for x, y in zip(slopes, images, strict=True)]
        duals, gains, squares, bends = list(notes.duals), [], [], []
        for j, leaf in leaves.items():
            V, normal = moves[j], leaf.times(leaf.U, steps[j].normal)
            ambient[j] = normal + images[j] - scale(1 / leaf.t, V)
            squares.append(inner(V, V) / leaf.t)
            bends.append(inner(V, images[j]))
            gains += [inner(slopes[j] - normal, V) + squares[-1] / 2]
            gains += [x.height(leaf.leaf.unfold(steps[j].shrunk)) for x in leaf.terms]
            for i, taken in zip(norms_on(self, j), leaf.excesses(steps[j].target)[1], strict=True):
                duals[i] = scale(1 / leaf.t, taken)
        notes = notes._replace(
            duals=tuple(duals),
            shrunk={j: step.shrunk for j, step in steps.items()},
            normals={j: step.normal for j, step in steps.items()},
            overlong=self.added(bends) > _LONGEST * self.added(squares) + self._rounding(leaves),
        )
        whole = self.space.join(ambient)

        def derivative(vector: Vector) -> Vector:
            change = self.space.split(jax.jvp(lambda x: to_users(self, x), (point,), (vector,))[1])
            first = curved(change)
            moves = {j: leaf.response(steps[j], change[j], first[j]) for j, leaf in leaves.items()}
            second = bent(moves)
            for j, leaf in leaves.items():
                first[j] = leaf.times(change[j], steps[j].normal) - scale(1 / leaf.t, moves[j])
            both = self.space.join([x + y for x, y in zip(first, second, strict=True)])
            return jax.jvp(self._pulled, (point, whole), (vector, both))[1]

        # A zero gradient calls for the verdict at once, and that shortens the step.
        pulled = select(notes.overlong, zeros_like(point), self._pulled(point, whole))
        return (value + self.added(gains), notes, pulled), derivative

    def _pulled(self, point: Vector, gradient: Vector) -> Vector:
        """Return a gradient in the solver's coordinates, from that in the user's."""
        pull_back = jax.vjp(lambda x: to_users(self, x), point)[1]
        return tuple(x.conj() for x in pull_back(tuple(g.conj() for g in gradient))[0])

    def _rounding(self, leaves: dict[int, Stepper]) -> Array:
        """Return the ‖V‖²/t below which the direction of V means nothing."""
        return (100 * self.epsilon) ** 2 * self.added(
            [inner(x.U, x.U) / x.t for x in leaves.values()]
        )
