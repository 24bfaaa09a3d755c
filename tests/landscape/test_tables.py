"""A table says no more than the end points show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from stiefax.landscape import grouping
from tests import oracles


def powers(u, weights):
    return weights @ jnp.stack([u[0] ** 3, u[0] ** 4, u[1] ** 2, u[1] ** 4])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_degenerate_points_have_nullity_and_are_marked(rng, dtype):
    starts = rng.normal(size=(200, 3)).astype(dtype)
    flat = sx.map_basins(powers, starts, np.array([0, 1, 0, 1], dtype))
    assert flat.nullity.tolist() == [2, 2] and repr(flat).count("undecided at second order") == 2
    bent = sx.map_basins(powers, starts, np.array([1, 0, 1, 0], dtype))
    assert_allclose(bent[(bent.index == 0) & (bent.nullity == 0)].values, [-1], rtol=1e-6)
    assert_array_equal(bent.undecided, bent.nullity > 0)


@pytest.mark.slow
def test_close_attractors_are_parted_or_merged_on_request(rng):
    def cost(u):
        return (u[0] ** 2 - 0.05**2) ** 2 + u[1] ** 2 + (1 - u[2]) ** 4

    starts = np.abs(rng.normal(size=(50, 3))) * rng.choice([-1, 1], (50, 1)) ** np.array([1, 0, 0])
    counts = [
        len(sx.map_basins(cost, starts, method=sx.LBFGS(), tolerance=x)) for x in (None, 0.09, 0.11)
    ]
    assert counts == [2, 2, 1]
    with pytest.raises(ValueError, match="tolerance must be a positive"):
        sx.map_basins(cost, starts, tolerance=0)


@pytest.mark.slow
def test_close_minima_of_56_charges_in_float32(float32):
    i, j = np.triu_indices(56, 1)

    def distances(x):
        return jnp.sort(jnp.linalg.norm(x[i, :, 0] - x[j, :, 0], axis=-1))

    def energy(x):
        return jnp.sum(1 / jnp.linalg.norm(x[i, :, 0] - x[j, :, 0], axis=-1))

    found = sx.map_basins(
        energy, sx.random_point(jax.random.key(0), (40, 56, 3, 1)), symmetry=distances
    )
    assert found.fractions.max() < 0.8 and np.ptp(found.values) > 0.003
    assert (
        not found.continuous.any()
        and ("cannot be told apart" in repr(found)) == found.blurred.any()
    )


@pytest.mark.slow
@pytest.mark.parametrize("symmetry, count", [("permutations", 8), ("signed_permutations", 1)])
def test_permutations_of_columns(rng, symmetry, count):
    """The minima are the 48 signed permutation matrices."""
    found = sx.map_basins(lambda U: -jnp.sum(U**4), rng.normal(size=(300, 3, 3)), symmetry=symmetry)
    assert_allclose(found.values, [-3] * count)


def test_thousands_of_entries_stay_apart(rng):
    corners = rng.choice([-1.0, 1.0], size=(5000, 14))
    rows = corners @ oracles.point(rng, (14, 14)) + 1e-3 * rng.normal(size=corners.shape)
    groups = grouping.gather(np.zeros(5000, int), rows, rng.random(5000), 0.05)
    expected = np.unique(corners, axis=0, return_inverse=True)[1]
    assert groups.max() == expected.max() == len(set(zip(groups, expected, strict=True))) - 1


@pytest.mark.slow
def test_indexing_and_the_unseen_share(rng):
    starts = oracles.point(rng, (10_000, 4, 2))
    starts[0] = oracles.PAPER_STARTS[2]
    found = sx.map_basins(oracles.CASE_I, starts)
    assert found.unseen == 1e-4 and "0.010%" in repr(found) and "0.0%" not in repr(found)
    saddle = found[found.index == 1]
    assert saddle.values.round(9).tolist() == [5] and np.flatnonzero(
        saddle.labels == 0
    ).tolist() == [0]
    assert_array_equal(found[::-1].counts, found.counts[::-1])
    assert_allclose(found.result[0].point, saddle.points[0])
    assert found.result[found.labels == 2].value.shape == (found.counts[2],)
    with pytest.raises(IndexError):
        found.result[10_000]
    with pytest.raises(TypeError, match="one solve"):
        found.result[0][0]


def test_vmap_in_chunks_keeps_results_and_derivatives(rng):
    starts, a = rng.normal(size=(700, 3, 2)), rng.uniform(1, 2, size=(700, 3)) * [1, 3, 9]

    def least(a, start):
        return sx.minimize(lambda U: jnp.sum(a[:, None] * U * U), start, atol=1e-9).value

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(least)))(a, starts)
    assert_allclose(values, a[:, :2].sum(axis=1))
    assert_allclose(gradients, np.broadcast_to([1, 1, 0], a.shape), atol=1e-9)
