"""The Stiefel manifold of tall matrices, UᴴU = I, with the metric of the surrounding space."""

from jax import Array

from .linalg import eye_like, gram, hermitian, matmul


def defect(U: Array) -> Array:
    """Return UᴴU − I."""
    product = gram(U, U)
    return product - eye_like(product)


def multipliers(U: Array, gradient: Array) -> Array:
    """Return Σ = (Uᴴ∇G + ∇GᴴU)/2, the Lagrange multiplier functions."""
    return hermitian(gram(U, gradient))


def tangent(U: Array, X: Array) -> Array:
    """Return the part of X that is tangent at U. For X = ∇G this is ∂G = ∇G − UΣ."""
    return X - matmul(U, multipliers(U, X))


def polish(U: Array) -> Array:
    """Return U(3I − UᴴU)/2, a Newton–Schulz step, which squares a small defect.

    It multiplies on the right, so zero rows stay zero.
    """
    return U - matmul(U, defect(U)) / 2
