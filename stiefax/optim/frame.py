"""One constrained leaf during a training step."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._values import static, value_class
from ..geometry import stiefel
from ..geometry.leaves import Leaf
from ..geometry.linalg import adjoint, epsilon, gram, matmul, squared_norms
from ..geometry.polar import repair
from ..geometry.retractions import Retraction
from ..geometry.stiefel import Resolved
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
        residual = gram(matmul(U, probes), U) - adjoint(probes)
        return Frame(leaf, U, squared_norms(residual) / squared_norms(probes))

    def resolve(self, vector: Array) -> Resolved:
        """Return the parts of a packed vector, or zeros if the point is far from the manifold."""
        parts = stiefel.resolve(self.point, vector)
        return jax.tree.map(lambda x: jnp.where(self.error < 0.01, x, 0), parts)

    @functools.partial(jax.jit, static_argnames="carry")  # for training loops that are not jitted
    def move(
        self,
        retraction: Retraction,
        along: Resolved,
        length: Array | float,
        momentum: Array | None = None,
        carry: bool = False,
    ) -> tuple[Array, Array | None]:
        """Return the update for a step along length·Z, and the momentum at the new point.

        With `carry`, Z itself is the momentum.
        """
        U = self.point
        length = jnp.broadcast_to(jnp.asarray(length).astype(self.error.dtype), self.error.shape)
        carried: Array | None
        change, carried = retraction.advance(U, along.Z, along.A, length)
        if not carry:
            carried = None if momentum is None else stiefel.tangent(U + change, momentum)

        # Without a step, an error that the leaf's own rounding explains is left alone.
        # The rounding of Z grows with the normal part that was taken off it, so that counts too.
        squared_step = length**2 * sum(squared_norms(x) for x in (along.Z, along.Sigma))
        resting = max(4 * epsilon(self.leaf.dtype), 8 * _DRIFT * epsilon(U.dtype))
        tolerated = jnp.where(squared_step == 0, resting, _DRIFT * epsilon(U.dtype))
        needed = jnp.any(~(self.error <= tolerated**2) | (squared_step > 4))

        def repaired() -> tuple[Array, Array | None]:
            V = repair(U + change, needed)
            return V - U, None if carried is None else stiefel.tangent(V, carried)

        change, carried = lax.cond(needed, repaired, lambda: (change, carried))
        return self.leaf.unpack(change).astype(self.leaf.dtype), carried
