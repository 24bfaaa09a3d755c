"""Symmetries of a cost: what they leave invariant, and the topology of the quotient."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..geometry.leaves import Leaf
from ..geometry.linalg import gram, matmul
from ..geometry.space import Space
from ..geometry.vectors import scrambled, to_real
from ..tracing.compiling import run_compiled
from ..tracing.programs import trace

SKETCHES = 6  # random projections that stand in for an invariant
_PROBES = 4  # vectors to which a projector is applied
_CHUNK_ENTRIES = 2**18


def check_symmetry(symmetry: Any) -> None:
    if not (symmetry is None or callable(symmetry) or symmetry in ("signs", "subspace")):
        raise ValueError(
            'symmetry must be None, "signs", "subspace" or a function from a point to an '
            f"invariant, but it is {symmetry!r}."
        )


def sketch(space: Space, symmetry: Any, arrays: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return a few random projections of each point's invariant, and the invariants' largest norm.

    The projections are continuous in the point, and differ by about the distance between two
    invariants. A canonical sign or a rounded key would jump.
    """
    if callable(symmetry):
        symmetry = trace(symmetry, (space.example,))
    count, entries = len(arrays[0]), space.entries
    width = min(max(_CHUNK_ENTRIES // entries, 1), 1 << (count - 1).bit_length())
    parts = []
    for first in range(0, count, width):
        rows = np.minimum(np.arange(first, first + width), count - 1)
        parts.append(np.asarray(run_compiled(_sketch, space, symmetry, [x[rows] for x in arrays])))
    sketches = np.concatenate(parts)[:count]
    return sketches[:, :-1], float(sketches[:, -1].max())


def _sketch(space: Space, symmetry: Any, arrays: list) -> Array:
    def one(arrays: list) -> Array:
        parts = jax.tree.leaves(to_real(_invariant(space, symmetry, arrays)))
        flat = jnp.concatenate([part.ravel().astype(space.dtype) for part in parts])[None, :]
        directions = math.sqrt(12) * scrambled(jnp.zeros((flat.size, SKETCHES), flat.dtype), 1)
        return jnp.append(matmul(flat, directions), jnp.linalg.norm(flat))

    return jax.vmap(one)(arrays)


def _invariant(space: Space, symmetry: Any, arrays: list) -> tuple:
    if callable(symmetry):
        return tuple(jax.tree.leaves(symmetry(space.structure.unflatten(arrays))))

    def projector(U: Array) -> Array:
        """Return UUᴴ, or uuᴴ for each column, applied to a few fixed vectors."""
        if symmetry == "signs":
            U = U.mT[..., None]
        probes = scrambled(jnp.zeros((*U.shape[:-1], _PROBES), U.dtype), 2)
        return matmul(U, gram(U, probes)) * math.sqrt(12 / _PROBES)

    point = space.pack(arrays)
    return point if symmetry is None else space.map(projector, lambda x: x, point)


def orbit_dimension(space: Space, symmetry: Any) -> int:
    """Return the nullity that a named symmetry accounts for."""

    def of(leaf: Leaf) -> int:
        p = leaf.packed_shape[-1]
        if symmetry == "subspace":
            return leaf.columns * p if leaf.is_complex else leaf.columns * (p - 1) // 2
        return leaf.columns * (symmetry == "signs" and leaf.is_complex)

    return sum(of(leaf) for leaf in space.leaves if leaf.constrained)


def euler_characteristic(space: Space, symmetry: Any) -> int | None:
    """Return χ of the space modulo the symmetry, or None if it is unknown or not compact."""
    if callable(symmetry) or not all(leaf.constrained for leaf in space.leaves):
        return None

    def of(leaf: Leaf) -> int:
        n, p = leaf.packed_shape[-2:]
        if leaf.is_complex:
            return {None: 0, "signs": math.perm(n, p), "subspace": math.comb(n, p)}[symmetry]
        if symmetry == "subspace":
            return 0 if n % 2 == 0 and p % 2 == 1 else math.comb(n // 2, p // 2)
        # The manifold is a tower of spheres, and one of odd dimension makes the product zero.
        spheres = math.prod(1 + (-1) ** (n - k) for k in range(1, p + 1))
        return spheres // 2**p if symmetry == "signs" else spheres

    return math.prod(of(leaf) ** math.prod(leaf.packed_shape[:-2]) for leaf in space.leaves)
