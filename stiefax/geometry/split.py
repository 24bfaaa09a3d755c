"""A tangent vector as UA + D: a rotation A of the columns within their span, and a shift D.

The shift alone can reach any direction. The rotation is kept apart so that it can be scaled apart,
because a cost is often far flatter along it: for Σ μᵢuᵢᴴAuᵢ its curvature comes from the gaps
between the wanted eigenvalues, and that of other directions from the whole spectrum.
"""

from typing import NamedTuple, cast

import numpy as np
from jax import Array

from .. import _arrays as xp
from .linalg import matmul
from .stiefel import resolve

_ROOT_HALF = 0.5**0.5
_UNIT_GENERATOR = np.array([[0, _ROOT_HALF], [-_ROOT_HALF, 0]])


class SplitVector(NamedTuple):
    """A square matrix has no shift. A real vector and a free leaf have no rotation."""

    rotation: Array | None  # see `generator`
    shift: Array | None

    @property
    def whole(self) -> Array:
        """For a gradient: the part that has the norm of the Riemannian gradient."""
        return cast(Array, self.rotation if self.shift is None else self.shift)

    def generator(self, U: Array) -> Array | None:
        """Return A as a skew-Hermitian p×p matrix."""
        if self.rotation is None or not _has_one_angle(U):
            return self.rotation
        unit = _UNIT_GENERATOR.astype(U.dtype).reshape(*[1] * (U.ndim - 2), 2, 2)
        return self.rotation * unit

    def velocity(self, U: Array) -> Array:
        """Return UA + D."""
        if (A := self.generator(U)) is None:
            return self.whole
        return matmul(U, A) if self.shift is None else matmul(U, A) + self.shift


def split_gradient(U: Array, gradient: Array) -> tuple[SplitVector, Array]:
    """Return the gradient with respect to (A, D), which is (skew(Uᴴ∇f), grad f), and Σ."""
    Z, A, Sigma = resolve(U, gradient)
    n, p = U.shape[-2:]
    if _has_one_angle(U):
        A = A[..., :1, 1:] * (2 * _ROOT_HALF)
    can_rotate = p > 1 or n == 1 or xp.is_complex(U)
    return SplitVector(A if can_rotate else None, Z if n > p else None), Sigma


def _has_one_angle(U: Array) -> bool:
    """The rotation of two real columns is held as one number, in place of four."""
    return U.shape[-2] > U.shape[-1] == 2 and not xp.is_complex(U)
