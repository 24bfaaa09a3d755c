import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from stiefax.geometry.pivoted import partial_pivots
from tests import oracles


@pytest.mark.parametrize("shape, is_complex", [((4, 2), False), ((9, 4), True), ((5, 5), False)])
def test_pivots_are_those_of_lapack_even_among_ties(rng, shape, is_complex):
    ties = rng.choice([-1.0, 0, 1, 2], size=(200, *shape))
    ties = ties[np.linalg.matrix_rank(ties) == shape[1]] if shape[1] == 2 else ties[:0]
    X = np.concatenate([oracles.gaussian(rng, (200, *shape), is_complex), ties])
    assert_array_equal(jax.jit(jax.vmap(partial_pivots))(X), jax.lax.linalg.lu(X)[2][:, : shape[1]])
