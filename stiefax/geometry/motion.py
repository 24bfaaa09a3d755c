"""A move of a matrix as U ↦ (U + D)(I + A): a shift D, and a turn A of the columns in their span.

A shift alone can go anywhere. The turn is there to be given a step length of its own, because a
cost is often far flatter along turns: for Σ μᵢuᵢᴴAuᵢ they feel only the gaps between the wanted
eigenvalues, where other moves feel the whole spectrum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .linalg import matmul
from .stiefel import resolve

_ROOT_HALF = 0.5**0.5
_QUARTER_TURN = [[0, _ROOT_HALF], [-_ROOT_HALF, 0]]  # of norm 1


class Motion(NamedTuple):
    """The parts of one leaf. A square matrix only turns; a real vector or free leaf only shifts."""

    turn: Array | None  # see `generator`
    shift: Array | None

    @property
    def whole(self) -> Array:
        """For a gradient: the part that has the norm of ∂G."""
        return self.turn if self.shift is None else self.shift  # type: ignore[return-value]

    def generator(self, U: Array) -> Array | None:
        """Return A as a skew-Hermitian p×p matrix."""
        if self.turn is None or not _turns_by_an_angle(U):
            return self.turn
        return self.turn * jnp.broadcast_to(
            jnp.asarray(_QUARTER_TURN, U.dtype), (*U.shape[:-2], 2, 2)
        )

    def velocity(self, U: Array) -> Array:
        """Return UA + D."""
        if (A := self.generator(U)) is None:
            return self.whole
        return matmul(U, A) if self.shift is None else matmul(U, A) + self.shift


def motion_gradient(U: Array, gradient: Array) -> tuple[Motion, Array]:
    """Return the gradient with respect to a motion, which is skew(Uᴴ∇G) and ∂G, and Σ."""
    Z, A, Sigma = resolve(U, gradient)
    n, p = U.shape[-2:]
    if _turns_by_an_angle(U):
        A = A[..., :1, 1:] * (2 * _ROOT_HALF)
    can_turn = p > 1 or n == 1 or jnp.iscomplexobj(U)
    return Motion(A if can_turn else None, Z if n > p else None), Sigma


def _turns_by_an_angle(U: Array) -> bool:
    """Two real columns have one way to turn, so one number holds it in place of four."""
    return U.shape[-2] > U.shape[-1] == 2 and not jnp.iscomplexobj(U)
