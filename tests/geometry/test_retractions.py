import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles
from tests.oracles import RETRACTIONS, name


def point_and_tangent(rng, shape, is_complex=False):
    U = oracles.point(rng, shape, is_complex)
    return U, oracles.tangent(U, oracles.gaussian(rng, shape, is_complex))


def dense_step(U, Z, rows=None):
    rows = np.asarray(sx.charts.select_rows(U)).tolist() if rows is None else rows
    return oracles.dense_cayley(U, oracles.dense_generator(U, Z, rows))


@pytest.mark.slow
@given(p=st.integers(1, 6), extra=st.integers(0, 30), is_complex=st.booleans(), seed=st.integers(0))
@example(p=1, extra=6, is_complex=False, seed=0)
@example(p=5, extra=0, is_complex=False, seed=0)
@example(p=5, extra=1, is_complex=False, seed=0)
@example(p=45, extra=20, is_complex=False, seed=0)
def test_block_step_equals_the_dense_cayley_step(p, extra, is_complex, seed):
    U, Z = point_and_tangent(np.random.default_rng(seed), (p + extra, p), is_complex)
    assert_allclose(jax.jit(sx.PivotedCayley())(U, Z), dense_step(U, Z), rtol=0, atol=1e-12)


@pytest.mark.parametrize("leading", ["zero", "nearly dependent"])
def test_block_step_avoids_bad_leading_rows(rng, leading):
    X = rng.normal(size=(9, 3))
    X[:3] = 0 if leading == "zero" else X[0] + 1e-11 * X[:3]
    U = oracles.polar(X)
    Z = oracles.tangent(U, rng.normal(size=U.shape))
    assert_allclose(sx.PivotedCayley()(U, Z), dense_step(U, Z), rtol=0, atol=1e-12)


def test_block_step_uses_the_given_rows(rng):
    U, Z = point_and_tangent(rng, (9, 3))
    step = sx.PivotedCayley(rows=np.array([7, 0, 4]))(U, Z)
    assert_allclose(step, dense_step(U, Z, [0, 4, 7]), rtol=0, atol=1e-12)


def test_given_rows_of_deficient_rank_are_refused():
    with pytest.raises(ValueError, match="rows of full rank"):
        sx.PivotedCayley(rows=(0, 3))(np.eye(4, 2), np.eye(4, 2, -2))


@pytest.mark.parametrize("rows", [(0, 0, 1), (0, 1), (0, 1, 9), (-1, 0, 1), (0.5, 1, 2)])
def test_bad_rows_are_refused(rng, rows):
    with pytest.raises(ValueError, match="rows must"):
        sx.PivotedCayley(rows=rows)(*point_and_tangent(rng, (9, 3)))


@pytest.mark.parametrize("shape", [(9, 3), (4, 4), (5, 4), (6, 1), (150, 70), (70, 70)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_cayley_follows_the_wen_yin_curve(rng, shape, is_complex):
    U, Z = point_and_tangent(rng, shape, is_complex)
    half = (np.eye(len(U)) - U @ U.conj().T / 2) @ Z @ U.conj().T
    expected = oracles.dense_cayley(U, half - half.conj().T)
    assert_allclose(jax.jit(sx.Cayley())(U, Z), expected, rtol=0, atol=1e-12)


def test_polar_and_qr_are_the_factors_of_the_sum(rng):
    U, Z = point_and_tangent(rng, (9, 3), True)
    assert_allclose(sx.Polar()(U, Z), oracles.polar(U + Z), atol=1e-13)
    lower = np.linalg.cholesky((U + Z).conj().T @ (U + Z))
    assert_allclose(sx.QR()(U, Z), (U + Z) @ np.linalg.inv(lower.conj().T), atol=1e-13)


@pytest.mark.parametrize("retraction", RETRACTIONS, ids=name)
def test_a_retraction_leaves_along_its_tangent(rng, retraction):
    U, Z = point_and_tangent(rng, (2, 6, 3))
    start, velocity = jax.jit(
        lambda: jax.jvp(lambda t: retraction(U.mT, t * Z.mT), (0.0,), (1.0,))
    )()
    assert_allclose(start, U.mT, atol=1e-14)
    assert_allclose(velocity, Z.mT, atol=1e-13)


@pytest.mark.parametrize("retraction", RETRACTIONS, ids=name)
@pytest.mark.parametrize("shape", [(9, 3), (5, 4), (5, 5)])
@pytest.mark.parametrize("dtype, bound", [("float32", 1e-5), ("float64", 1e-13)])
def test_steps_of_any_length_stay_feasible(rng, retraction, shape, dtype, bound):
    U, Z = point_and_tangent(rng, shape)
    rank_one = oracles.tangent(U, np.outer(rng.normal(size=shape[0]), rng.normal(size=shape[1])))
    step = jax.jit(retraction)
    for length in 10.0 ** np.arange(-20, 31):
        for direction in (Z, rank_one):
            V = step(U.astype(dtype), (length * direction).astype(dtype))
            assert oracles.infeasibility(V) <= bound * np.sqrt(shape[1]), length


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("smallness", [1e-1, 1e-2, 1e-3, 1e-5])
def test_a_short_block_step_stays_feasible_however_bad_the_rows(rng, dtype, smallness):
    X = rng.normal(size=(50, 12, 3))
    X[:, 0] *= smallness
    U = np.linalg.qr(X)[0]
    Z = np.stack([oracles.tangent(u, rng.normal(size=u.shape)) / 4 for u in U])
    V = sx.PivotedCayley(rows=[0, 1, 2]).short_step(U.astype(dtype), Z.astype(dtype))
    assert abs(V.mT @ V - np.eye(3)).max() < 20 * np.finfo(dtype).eps
