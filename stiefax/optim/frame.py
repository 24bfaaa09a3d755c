"""One constrained leaf during a training step."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._values import static, value_class
from ..geometry import stiefel
from ..geometry.leaves import Leaf
from ..geometry.linalg import epsilon, gram, matmul, squared_norms
from ..geometry.polar import repair
from ..geometry.retractions import Retraction
from ..geometry.vectors import scrambled

_PROBES = 8  # vectors on which UᴴU − I is sampled when it has many more columns
_DRIFT = 10  # the ‖UᴴU − I‖/√p, in units of ε, at which U is made orthonormal again


@value_class
class Frame:
    """A packed leaf, and for each of its matrices an estimate of ‖UᴴU − I‖²/p."""

    leaf: Leaf = static()
    point: Array
    error: Array

    @staticmethod
    def at(leaf: Leaf, array: Array) -> "Frame":
        U = leaf.pack(array)
        p = U.shape[-1]
        if p <= 4 * _PROBES:
            return Frame(leaf, U, squared_norms(stiefel.defect(U)) / p)
        probes = scrambled(jnp.zeros((*U.shape[:-2], p, _PROBES), U.dtype), 0)
        residual = gram(matmul(U, probes), U) - probes.mT.conj()
        return Frame(leaf, U, squared_norms(residual) / squared_norms(probes))

    def embedded(self, gradient: Array) -> Array:
        """Return ∂G, packed. Far from the manifold it means nothing, and is zero."""
        return jnp.where(
            self.error < 0.01, stiefel.tangent(self.point, self.leaf.pack(gradient)), 0
        )

    def move(
        self,
        retraction: Retraction,
        vector: Array,
        length: Array | float,
        momentum: Array | None = None,
    ) -> tuple[Array, Array | None]:
        """Return the update for a step along length·vector, and the momentum at the new point."""
        if momentum is vector:  # the retraction carries its own vector along
            return self._move(retraction, vector, length, None, True)
        return self._move(retraction, vector, length, momentum, False)

    @functools.partial(jax.jit, static_argnums=5)  # for training loops that are not jitted
    def _move(
        self, retraction: Retraction, vector: Array, length: Array, momentum: Any, carry: bool
    ) -> tuple[Array, Array | None]:
        U = self.point
        length = jnp.broadcast_to(jnp.asarray(length).astype(self.error.dtype), self.error.shape)
        carried: Array | None
        change, carried = retraction.advance(U, vector, length)
        if not carry:
            carried = None if momentum is None else stiefel.tangent(U + change, momentum)

        # Without a step, an error that the leaf's own rounding explains is left alone.
        squared_step = length**2 * squared_norms(vector)
        resting = max(4 * epsilon(self.leaf.dtype), 8 * _DRIFT * epsilon(U.dtype))
        tolerated = jnp.where(squared_step == 0, resting, _DRIFT * epsilon(U.dtype))
        needed = jnp.any(~(self.error <= tolerated**2) | (squared_step > 4))

        def repaired() -> tuple[Array, Array | None]:
            V = repair(U + change, needed)
            return V - U, None if carried is None else stiefel.tangent(V, carried)

        change, carried = lax.cond(needed, repaired, lambda: (change, carried))
        return self.leaf.unpack(change).astype(self.leaf.dtype), carried
