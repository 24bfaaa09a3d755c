"""Data as people bring it gives the result of a clean array, or an error that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.tracing.sparse import as_sparse

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")

# Float16 holds these entries exactly, but not twice the first.
A = np.array([[40000.0, 96, 0], [96, 300, 20], [0, 20, 7]])
U, V = np.eye(3, 2), np.eye(3)[:, [0, 2]]
START = np.array([[1.0, 0], [1, 1], [0, 3]])


def trace(U, A):
    return jnp.sum(U * ((A + A.T) @ U))


def solved(cost, start=START, *args, **options):
    return sx.minimize(cost, start, args, **options).value


# Each passes one of its arrays through `odd`.
USES = {
    "args": lambda odd: solved(trace, START, odd(A)),
    "nested args": lambda odd: solved(lambda U, d: trace(U, d["A"]), START, {"A": odd(A)}),
    "residual": lambda odd: sx.least_squares(lambda U, B: U - B, START, (odd(3 * V),)).value,
    "certify": lambda odd: sx.certify(trace, U, (odd(A),)).value,
    "brockett": lambda odd: solved(sx.costs.brockett(odd(A), [1.0, 2.0])),
    "procrustes": lambda odd: solved(sx.costs.procrustes(odd(A), odd(START))),
    "a list": lambda odd: solved(sx.costs.heterogeneous_quadratic([odd(A), odd(A)])),
    "mark": lambda odd: solved(jnp.sum, constrained=sx.Generalized(odd(A))),
    "weight": lambda odd: solved(jnp.sum, terms=[sx.terms.L1(odd(START / 8))]),
    "point": lambda odd: solved(trace, odd(START), A),
    "project": lambda odd: sx.project(odd(2 * U)),
    "tangent": lambda odd: sx.tangent(U, odd(START)),
    "distance": lambda odd: sx.geodesics.distance(U, odd(V)),
    "chart": lambda odd: sx.charts.local_chart(U, odd(np.eye(3, k=1) - np.eye(3, k=-1))),
}
KINDS = {
    "unmasked": np.ma.masked_invalid,
    "matrix": np.matrix,
    "big-endian": lambda x: x.astype(">f8"),
    "float16": lambda x: x.astype("f2"),
    "extended": lambda x: x.astype(np.longdouble),
    "objects": lambda x: pd.DataFrame(x).convert_dtypes().to_numpy(),
    "table": lambda x: pd.DataFrame(x).convert_dtypes(),
}
REFUSALS = {
    ("point", "float16"): "too coarse",
    **{(use, "table"): "to_numpy" for use in ("args", "nested args", "residual", "certify")},
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("use", USES)
def test_odd_arrays_give_the_result_of_clean_ones(use):
    wanted = USES[use](lambda x: x)
    for kind, odd in KINDS.items():
        if words := REFUSALS.get((use, kind)):
            with pytest.raises(TypeError, match=words):
                USES[use](odd)
        else:
            assert_allclose(USES[use](odd), wanted, rtol=1e-7, atol=1e-9, err_msg=kind)


@pytest.mark.parametrize("use", USES)
def test_masked_entries_are_refused(use):
    with pytest.raises(ValueError, match="masked entries"):
        USES[use](lambda x: np.ma.masked_array(x, np.eye(*x.shape)))


def test_missing_entries_of_a_table_are_named():
    with pytest.raises(TypeError, match="missing"):
        sx.costs.brockett(pd.DataFrame(np.where(A, A, np.nan)).convert_dtypes(), [1.0])


def test_np_matrix_keeps_its_star_and_can_still_be_indexed_as_an_array():
    M = np.matrix(A / 100)
    assert_allclose(solved(lambda U, M: trace(U, M * M), START, M), solved(trace, START, M.A @ M.A))
    assert_allclose(solved(lambda u, M: u @ M[2], np.ones(3), M), -np.linalg.norm(M[2]))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jit", [False, True])
def test_nan_in_the_data_is_named_and_no_other_nan_is_blamed_on_it(jit):
    B = np.where(START > 1, np.nan, START)
    costs = sx.costs.procrustes(A, B), lambda U: jnp.sum(jnp.where(np.isnan(B), 0, (U - B) ** 2))
    for cost in costs:
        assert "data hold NaN" in sx.minimize(cost, START, jit=jit).message
    result = sx.minimize(lambda U, A: jnp.log(-trace(U, A)), START, (A,), jit=jit)
    assert result.status == sx.Status.NON_FINITE and "data" not in result.message


OPERATIONS = [
    lambda A, X: A.sum() + A.mean() + A.trace() + A.trace(1),
    lambda A, X: A.sum(0),
    lambda A, X: A.sum(axis=-1),
    lambda A, X: A.mean(axis=1),
    lambda A, X: (2.5 * A / 4 - A * 3) @ X.T,
    lambda A, X: A.transpose().conjugate() @ X,
    lambda A, X: sum([A, A]).T.diagonal(),
    lambda A, X: A.diagonal(2),
    lambda A, X: A.diagonal(k=-3),
    lambda A, X: A + X,
    lambda A, X: X - A,
    lambda A, X: A.multiply(X).sum() + A.multiply(X[:, :1]).toarray(),
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [float, complex, "i1"])
def test_sparse_operations_mean_what_they_do_in_scipy(rng, dtype):
    for kind in scipy.sparse.coo_array, scipy.sparse.csr_matrix:
        places, X = rng.integers([[4], [6]], size=(2, 20)), rng.normal(size=(4, 6))
        entries = rng.integers(-9, 9, 20) * (1 + 2j if dtype is complex else 1)
        A = kind((entries.astype(dtype), places), (4, 6))  # with repeated places
        for operation in OPERATIONS:
            found, wanted = operation(as_sparse(A), X), operation(A, X)
            assert found.shape == np.shape(wanted)
            assert_allclose(found, wanted, 1e-6)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, sparse.BCOO.fromdense])
def test_a_laplacian_is_built_from_a_sparse_graph_inside_the_cost(convert):
    def cost(U, W, shift):
        A = (W + W.T) / 2 + shift * W
        return jnp.sum(U * ((A.sum(1) + A.diagonal())[:, None] * U - A @ U))

    W = np.roll(np.eye(3), 1, 0) + np.diag([1.0, 0, 4])
    assert_allclose(solved(cost, START, convert(W), 0.5), solved(cost, START, W, 0.5))


@pytest.mark.parametrize("n", [3, 5])
def test_a_long_qr_step_keeps_a_rotation(rng, n):
    R = sx.random_point(jax.random.key(0), (50, n, n), constrained=sx.Rotations()).astype("f4")
    for length in 1e8, 1e30:
        moved = sx.QR()(R, length * sx.tangent(R, rng.normal(size=R.shape).astype("f4")))
        assert_allclose(np.linalg.det(moved), 1, 1e-4)
