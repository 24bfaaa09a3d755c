"""The Stiefel manifold of tall matrices, UᴴU = I, with the metric of the surrounding space."""

from typing import NamedTuple

from jax import Array

from .linalg import eye_like, gram, hermitian, matmul, skew


def defect(U: Array, BU: Array | None = None) -> Array:
    """Return UᴴU − I, or UᴴBU − I."""
    product = gram(U, U if BU is None else BU)
    return product - eye_like(product)


def multipliers(U: Array, gradient: Array) -> Array:
    """Return Σ = (Uᴴ∇G + ∇GᴴU)/2, the Lagrange multiplier functions."""
    return hermitian(gram(U, gradient))


def tangent(U: Array, X: Array) -> Array:
    """Return the part of X that is tangent at U. For X = ∇G this is ∂G = ∇G − UΣ."""
    return X - matmul(U, multipliers(U, X))


class Resolved(NamedTuple):
    """A matrix as Z + UΣ with Z tangent at U."""

    Z: Array
    A: Array  # UᴴZ, which is skew-Hermitian
    Sigma: Array


def resolve(U: Array, X: Array) -> Resolved:
    """Return the tangent part of X, with the small factors that finding it gives for free."""
    B = gram(U, X)
    Z = matmul(U, skew(B)) if U.shape[-2] == U.shape[-1] else X - matmul(U, hermitian(B))
    return Resolved(Z, skew(B), hermitian(B))


def polish(U: Array) -> Array:
    """Return U(3I − UᴴU)/2, a Newton–Schulz step, which squares a small defect.

    It multiplies on the right, so zero rows stay zero.
    """
    return U - matmul(U, defect(U)) / 2
