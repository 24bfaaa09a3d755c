"""A tangent vector as Z = UA + W: a turn of the frame within its span, and a tilt of the span.

The two parts are orthogonal, and a cost often curves very differently along them: for Σ μᵢuᵢᴴAuᵢ
a turn feels only the gaps between the wanted eigenvalues, and a tilt the whole spectrum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .linalg import column_sums, gram, hermitian, matmul, skew


class Split(NamedTuple):
    """The parts of one leaf. A square matrix cannot tilt, nor a real vector or free leaf turn."""

    turn: Array | None  # A, which is skew-Hermitian
    tilt: Array | None  # W, with UᴴW = 0


def split(U: Array, X: Array) -> tuple[Split, Array]:
    """Return the tangent part of X, and the Σ of its normal part UΣ."""
    B = gram(U, X)
    n, p = U.shape[-2:]
    turn = skew(B) if p > 1 or n == 1 or jnp.iscomplexobj(U) else None
    return Split(turn, X - matmul(U, B) if n > p else None), hermitian(B)


def join(U: Array, parts: Split) -> Array:
    """Return UA + W."""
    terms = [] if parts.turn is None else [matmul(U, parts.turn)]
    terms += [] if parts.tilt is None else [parts.tilt]
    return sum(terms[1:], terms[0])


def mode_inners(*pairs: tuple[Split, Split]) -> list[Split]:
    """Return the terms of Re⟨x, y⟩ for each pair, mode by mode.

    A mode is an entry of the turn, which rotates two columns, or a column of the tilt.
    """

    def products(part: int) -> list:
        return [(x[part].conj() * y[part]).real for x, y in pairs]  # type: ignore[union-attr]

    first, absent = pairs[0][0], [None] * len(pairs)
    turns = absent if first.turn is None else products(0)
    tilts = absent if first.tilt is None else column_sums(products(1))
    return [Split(*parts) for parts in zip(turns, tilts, strict=True)]
