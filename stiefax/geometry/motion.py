"""A move of a matrix as U ↦ (U + D)(I + A): a shift D, and a turn A of the columns in their span.

A shift alone can go anywhere. The turn is there to be given a step length of its own, because a
cost is often far flatter along turns: for Σ μᵢuᵢᴴAuᵢ they feel only the gaps between the wanted
eigenvalues, where other moves feel the whole spectrum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .linalg import gram, hermitian, matmul, skew


class Motion(NamedTuple):
    """The parts of one leaf. A square matrix only turns; a real vector or free leaf only shifts."""

    turn: Array | None  # skew-Hermitian
    shift: Array | None

    @property
    def whole(self) -> Array:
        """For a gradient: the part that has the norm of ∂G."""
        return self.turn if self.shift is None else self.shift  # type: ignore[return-value]

    def velocity(self, U: Array) -> Array:
        """Return UA + D."""
        if self.turn is None or self.shift is None:
            return self.whole if self.turn is None else matmul(U, self.turn)
        return matmul(U, self.turn) + self.shift


def motion_gradient(U: Array, gradient: Array) -> tuple[Motion, Array]:
    """Return the gradient with respect to a motion, which is skew(Uᴴ∇G) and ∂G, and Σ."""
    B = gram(U, gradient)
    n, p = U.shape[-2:]
    turn = skew(B) if p > 1 or n == 1 or jnp.iscomplexobj(U) else None
    return Motion(turn, gradient - matmul(U, hermitian(B)) if n > p else None), hermitian(B)
