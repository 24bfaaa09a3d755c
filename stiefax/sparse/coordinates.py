"""The geometry as sparse matrices of SciPy, on the real entries of a `flattened` point.

A small matrix gets a basis of its tangent space. A large one keeps its entries as coordinates,
since a basis would be dense, and its few normal directions are listed in place of that.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _arrays as xp
from ..geometry.linalg import adjoint
from ..geometry.space import Space
from ..geometry.stacks import block_size, is_small
from ..geometry.vectors import Vector


def _places(space: Space) -> tuple[list[np.ndarray], int]:
    """Return the position of each real entry, by matrix, part, row and column; and their number."""
    places, first = [], 0
    for stack in space.stacks:
        parts, entries = 1 + stack.form.is_complex, math.prod(stack.shape)
        numbers = first + np.arange(parts * entries).reshape(parts, -1, *stack.shape[-2:])
        places.append(numbers.swapaxes(0, 1))
        first += parts * entries
    return places, first


def _parts(X: np.ndarray, axis: int) -> np.ndarray:
    return np.stack([X.real, X.imag] if np.iscomplexobj(X) else [X], axis).astype(float)


def _unit_matrices(p: int, is_complex: bool, sign: int) -> np.ndarray:
    """Return an orthonormal basis of the Hermitian p×p matrices, or with −1 of the skew ones."""
    units = np.eye(p * p).reshape(p, p, p, p)
    upper, diagonal = units[np.triu_indices(p, 1)] / 2**0.5, units[np.diag_indices(p)]
    by_sign = {1: np.concatenate([upper + upper.mT, diagonal]), -1: upper - upper.mT}
    return np.concatenate([by_sign[sign], 1j * by_sign[-sign]]) if is_complex else by_sign[sign]


def _tangent_bases(U: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis UA, U⊥K for each matrix of a stack."""
    (n, p), is_complex = U.shape[-2:], np.iscomplexobj(U)
    bases = [U[:, None] @ _unit_matrices(p, is_complex, -1)]
    if n > p:
        complement = np.linalg.qr(U, "complete")[0][..., p:]
        shifts = np.einsum("kia,bj->kabij", complement, np.eye(p)).reshape(len(U), -1, n, p)
        bases += [shifts, 1j * shifts] if is_complex else [shifts]
    return np.concatenate(bases, axis=1)


def _columns(vectors: np.ndarray, places: np.ndarray, size: int) -> sparse.csc_array:
    """Return one column for each of the vectors at each matrix of a stack."""
    values = _parts(vectors, 2)
    rows, length = np.broadcast_to(places[:, None], values.shape), places[0].size
    starts = length * np.arange(values.size // length + 1)
    return sparse.csc_array((values.ravel(), rows.ravel(), starts), (size, len(starts) - 1))


class Coordinates(NamedTuple):
    basis: sparse.csc_array  # orthonormal columns
    normals: sparse.csc_array  # orthonormal columns in that basis, to which tangents are normal

    @staticmethod
    def at(space: Space, point: Vector) -> "Coordinates":
        (places, size), bases, normals = _places(space), [], []
        for stack, X, where in zip(space.stacks, point, places, strict=True):
            U = X.reshape(-1, *X.shape[-2:])
            if stack.form.constrained and is_small(stack):
                bases.append(_columns(_tangent_bases(U), where, size))
                continue
            bases.append(
                _columns(np.ones((where.size, 1, 1)), _by_rows(where).reshape(-1, 1, 1), size)
            )
            if stack.form.constrained:
                vectors = U[:, None] @ _unit_matrices(U.shape[-1], stack.form.is_complex, 1)
                normals.append(_columns(vectors, where, size))
        basis = sparse.hstack(bases, "csc")
        return Coordinates(
            basis, basis.T @ sparse.hstack(normals, "csc") if normals else basis.T[:, :0]
        )

    def diagonalising(self, space: Space, factors: Vector) -> "Coordinates":
        """Turn the rows of each large matrix to the eigenvectors of its Hermitian factor S.

        Then Z ↦ ZS couples no columns, so a cost such as tr(UᴴKU) keeps its sparse factor.
        """
        wide = (None if S is None else S.astype(np.result_type(S, float)) for S in factors)
        turns = [
            None if S is None or is_small(stack) else adjoint(xp.eigh(S)[1])
            for stack, S in zip(space.stacks, wide, strict=True)
        ]
        turn = right_multiplication(space, turns)
        turn = turn + sparse.diags_array(1.0 * (np.diff(turn.indptr) == 0))
        basis = sparse.csc_array(turn @ self.basis)
        return Coordinates(basis, basis.T @ (self.basis @ self.normals))


def normal_count(space: Space) -> int:
    """Return the columns of `Coordinates.normals`."""
    large = (x for x in space.stacks if x.form.constrained and not is_small(x))
    return sum(
        len(x.members) * (math.prod(x.form.shape) * (1 + x.form.is_complex) - x.form.dimension)
        for x in large
    )


def coordinates_bytes(space: Space) -> int:
    """Return about the most that the bases take, and the normals with their Schur complement.

    Each entry of a basis is held in a few sparse forms, and each normal in a few dense copies.
    """
    normals = normal_count(space)
    bases = sum(math.prod(x.shape) * (1 + x.form.is_complex) * block_size(x) for x in space.stacks)
    return 64 * bases + 8 * normals * (8 * space.real_entries + 4 * normals)


def _by_rows(places: np.ndarray) -> np.ndarray:
    return np.moveaxis(places, 1, 2)


def blocks(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return the block of each real entry, and the number of coordinates in each block.

    A block is a small matrix, a row of a large one, or an entry of a free leaf.
    """
    (places, size), sizes, count = _places(space), [], 0
    owners = np.empty(size, np.int64)
    for stack, where in zip(space.stacks, places, strict=True):
        if stack.form.constrained and is_small(stack):
            members = where.reshape(len(where), -1)
        else:
            members = _by_rows(where).reshape(len(where) * where.shape[2], -1)
        owners[members] = count + np.arange(len(members))[:, None]
        sizes.append(np.full(len(members), block_size(stack)))
        count += len(members)
    return owners, np.concatenate(sizes)


def rows_as_blocks(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Do as `blocks` for the entries themselves: Z ↦ ZS couples only those of a row."""
    (places, size), count = _places(space), 0
    owners = np.empty(size, np.int64)
    for where in places:
        members = _by_rows(where).reshape(len(where) * where.shape[2], -1)
        owners[members] = count + np.arange(len(members))[:, None]
        count += len(members)
    return owners, np.bincount(owners)


def right_multiplication(space: Space, factors: Sequence[np.ndarray | None]) -> sparse.csr_array:
    """Return Z ↦ ZS, with a Hermitian S for each constrained matrix, and 0 on free leaves."""
    (places, size), parts = _places(space), []
    for S, where in zip(factors, places, strict=True):
        if S is None:
            continue
        S, rows = (
            S.reshape(-1, *S.shape[-2:]),
            _by_rows(where).reshape(len(where), where.shape[2], -1),
        )
        real = np.block([[S.real, S.imag], [-S.imag, S.real]]) if where.shape[1] == 2 else S.real
        entries = np.broadcast_arrays(
            real[:, None].astype(float), rows[..., None, :], rows[..., None]
        )
        values, targets, sources = (x.ravel() for x in entries)
        parts.append(sparse.csr_array((values, (targets, sources)), (size, size)))
    return sum(parts, sparse.csr_array((size, size)))
