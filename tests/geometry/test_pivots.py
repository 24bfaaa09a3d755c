import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stiefax.geometry.householder import qr
from stiefax.geometry.pivots import partial_pivots
from tests import oracles


@pytest.mark.parametrize(
    "shape, is_complex", [((4, 2), False), ((9, 4), True), ((5, 5), False), ((40, 11), True)]
)
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_pivots_are_those_of_lapack_even_among_ties(rng, shape, is_complex, platform, monkeypatch):
    monkeypatch.setenv("STIEFAX_PLATFORM", platform)
    ties = rng.choice([-1.0, 0, 1, 2], size=(200, *shape))
    ties = ties[np.linalg.matrix_rank(ties) == shape[1]] if shape[1] == 2 else ties[:0]
    X = np.concatenate([oracles.gaussian(rng, (200, *shape), is_complex), ties])
    wanted = jax.lax.linalg.lu(X)[2][:, : shape[1]]
    assert_array_equal(jax.jit(jax.vmap(lambda U: partial_pivots(U)))(X).rows, wanted)
    assert_array_equal([partial_pivots(U).rows for U in X], wanted)
    blocks = np.take_along_axis(X, np.asarray(wanted)[..., None], 1)
    inverses = jax.jit(jax.vmap(lambda U: partial_pivots(U)))(X).inverse
    np.testing.assert_allclose(inverses, np.linalg.inv(blocks), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("shape, is_complex", [((3, 7, 3), False), ((6, 6), True), ((3, 5), True)])
def test_householder_gives_an_orthonormal_basis_even_of_dependent_columns(
    rng, shape, is_complex, gpu
):
    X = oracles.gaussian(rng, shape, is_complex)
    for A in X, X * (np.arange(shape[-1]) != 1), 1e-200 * X:
        Q, diagonal = map(np.asarray, qr(jax.numpy.asarray(A)))
        R = Q.conj().mT @ A
        assert oracles.infeasibility(Q) < 1e-14
        np.testing.assert_allclose(Q @ np.triu(R), A, atol=1e-14 * abs(A).max())
        np.testing.assert_allclose(
            R.diagonal(axis1=-2, axis2=-1), diagonal[..., 0, :], atol=1e-14 * abs(A).max()
        )
