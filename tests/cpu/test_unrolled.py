"""The written-out products, sums and transposes against NumPy."""

import jax
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from stiefax.cpu import unrolled
from tests import oracles

short = st.integers(1, 3)


@given(short, short, st.integers(1, 70), short, st.booleans())
@example(2, 3, 37, 2, False)  # blocks of terms, the last of them padded
def test_products_equal_those_of_numpy(stack, m, k, n, turned):
    rng = np.random.default_rng(k)
    X, Y = oracles.gaussian(rng, (stack, m, k), True), oracles.gaussian(rng, (stack, k, n), True)

    @jax.jit
    def product(*factors):
        return unrolled.product(*map(unrolled.flattened, factors), (m, k, n), turned)

    assert_allclose(product(X.mT if turned else X, Y), (X @ Y).ravel(), atol=1e-13)


@given(st.integers(1, 1100), short)
def test_a_fold_takes_every_row_once(rows, width):
    X = np.random.default_rng(rows).integers(1, 10**6, size=(rows, width))
    found = jax.jit(lambda X: unrolled.folded(lax.add, unrolled.flattened(X), width))(X)
    assert_array_equal(found, X.sum(0))
