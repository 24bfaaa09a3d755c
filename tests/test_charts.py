import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles

SHAPES = [(7, 3), (5, 1), (4, 4), (5, 4)]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("shape", SHAPES)
def test_generator_is_skew_lies_in_w_and_moves_u_along_z(rng, shape):
    U = oracles.point(rng, shape)
    Z, rows = oracles.tangent(U, rng.normal(size=shape)), sx.charts.select_rows(U)
    Omega = np.asarray(jax.jit(sx.charts.generator)(U, Z, rows))
    others = np.setdiff1d(np.arange(len(U)), rows)
    assert_allclose(Omega, -Omega.T, atol=1e-15)
    assert not Omega[np.ix_(others, others)].any()
    assert_allclose(Omega @ U, Z, atol=1e-13)
    assert_allclose(sx.charts.local_chart(U, Omega / 2), oracles.dense_cayley(U, Omega), atol=1e-13)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("shape", SHAPES)
def test_basis_spans_the_tangent_space(rng, shape):
    (n, p), U = shape, oracles.point(rng, shape)
    basis = np.asarray(sx.charts.tangent_basis(U, sx.charts.select_rows(U)))
    assert len(basis) == np.linalg.matrix_rank(basis.reshape(-1, n * p)) == n * p - p * (p + 1) // 2
    assert_allclose(U.T @ basis + basis.mT @ U, 0, atol=1e-14)


def test_singular_rows_are_refused():
    U = np.eye(4)[:, 2:]
    assert sx.charts.select_rows(U).tolist() == [2, 3]
    with pytest.raises(ValueError, match="full rank"):
        sx.charts.generator(U, 0 * U, [0, 2])
    with pytest.raises(ValueError, match="skew"):
        sx.charts.local_chart(U, np.ones((4, 4)))


@pytest.mark.parametrize("name", ["generator", "local_chart", "tangent_basis"])
def test_a_point_too_large_for_dense_matrices_is_refused_by_name_and_size(name):
    U = np.eye(10**6, 2)
    arguments = {"generator": (U, [0, 1]), "local_chart": (U,), "tangent_basis": ([0, 1],)}
    with pytest.raises(ValueError, match=f"charts.{name} .*1000000.* GiB"):
        getattr(sx.charts, name)(U, *arguments[name])
