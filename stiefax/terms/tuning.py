"""Choose the penalties and the step lengths of the smooth stand-in for a cost with terms."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._values import value_class
from ..geometry.linalg import gram, hermitian, inner, scale
from ..geometry.vectors import Vector, scrambled
from ..methods.moves import ratio
from .composite import Augmented, Composite, Lagrangian
from .envelope import Envelope, steppers, to_users
from .gauge import Gauge

_STIFFNESS = 10  # of the first penalties, relative to the problem's own curvature
_POWER_STEPS = 8
_LENGTH = 0.5  # of a proximal step, times the largest curvature


class Tuning(NamedTuple):
    """The numbers that make a `Composite` smooth: the fields of an `Envelope`."""

    duals: tuple
    penalties: tuple
    lengths: dict[int, Array]
    normals: dict[int, Array]
    share: Array


@value_class
class Tunable(Composite):
    """A cost with terms, as a task holds it."""

    def smoothed(self, tuning: Tuning) -> Augmented:
        return self.as_a(Envelope, *tuning) if self.stepped else self.as_a(Augmented, *tuning[:2])

    def around(self, point: Vector, duals: list) -> Augmented:
        """The penalties are stiff, so that no direction which a term forbids curves down."""
        boosts = jnp.full(len(self.parts), 1e3 if self.is_double else 10, self.space.dtype)
        return self.smoothed(self.tuned(Gauge.at(self, point), point, tuple(duals), boosts, 1.0))

    @property
    def tuning_evaluations(self) -> int:
        return Gauge.evaluations(self) + (2 + _POWER_STEPS) * bool(self.stepped)

    def tuned(
        self, gauge: Gauge, point: Vector, duals: tuple, boosts: Array, caution: Any
    ) -> Tuning:
        """Multiply the first penalty of each part by its boost, and the lengths by `caution`."""
        penalties = tuple(
            scale(_STIFFNESS * boost, rho) if part.leaf is None else None
            for part, rho, boost in zip(self.parts, gauge.penalties, boosts, strict=True)
        )
        whole = jnp.ones((), self.space.dtype)
        if not self.stepped:
            return Tuning(duals, penalties, {}, {}, whole)
        ahead = self.as_a(Augmented, duals, penalties)(point)[1].duals
        ahead = tuple(None if rho is None else y for y, rho in zip(ahead, penalties, strict=True))
        stiffest = self.in_users_coordinates.as_a(Lagrangian, ahead, penalties, gauge.arrays)
        curvatures, normals = self._curvatures(stiffest, gauge, point)
        lengths = {j: scale(caution * _LENGTH, 1 / x) for j, x in curvatures.items()}
        return Tuning(duals, penalties, lengths, normals, whole)

    def _curvatures(self, stiffest: Lagrangian, gauge: Gauge, point: Vector) -> tuple[dict, dict]:
        """Return the largest curvature of each stepped leaf, by the power method, and its Λ."""
        space, users = self.space, to_users(self, point)
        (_, _, gradient), hessian = stiffest.linearize(users)
        slopes, arrays = space.split(gradient), space.split(users)
        sizes = {j: ratio(jnp.sqrt(inner(arrays[j], arrays[j])), 1, 1) for j in self.stepped}
        least = {j: scale(gauge.energy, 0.01 / size / size) for j, size in sizes.items()}
        # A tiny step gives a subgradient of the norms.
        leaves, normals = steppers(self, users, {j: 1e-8 / x for j, x in least.items()}), {}
        for j, leaf in leaves.items():
            pull = leaf.leaf.fold(sum(leaf.excesses(leaf.U)[1]))
            normals[j] = hermitian(gram(leaf.U, slopes[j] + scale(1 / leaf.t, pull)))

        def tangent(j: int, X: Array) -> Array:
            leaf = leaves[j]
            return leaf.metric.tangent(leaf.U, X) if leaf.leaf.constrained else X

        def norms(vector: dict) -> dict:
            return {
                j: jnp.sqrt(inner(x / sizes[j].astype(x.dtype), x) / sizes[j])
                for j, x in vector.items()
            }

        def power(_: Array, vector: dict) -> dict:
            unit = {j: scale(ratio(1, norm, 0), vector[j]) for j, norm in norms(vector).items()}
            whole = [unit.get(j, jnp.zeros_like(x)) for j, x in enumerate(arrays)]
            image = space.split(hessian(space.join(whole)))
            return {
                j: scale(1 / least[j], tangent(j, image[j] - leaf.times(unit[j], normals[j])))
                for j, leaf in leaves.items()
            }

        start = {j: tangent(j, scrambled(arrays[j], j)) for j in leaves}
        found = norms(lax.fori_loop(0, _POWER_STEPS, power, start))
        return {j: least[j] * (1 + jnp.nan_to_num(x)) for j, x in found.items()}, normals
