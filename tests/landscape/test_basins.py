import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import stiefax as sx
from stiefax.landscape import grouping
from tests import oracles
from tests.oracles import CASE_I, CASE_II

STARTS = oracles.point(np.random.default_rng(1), (10_000, 4, 2))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_case_one_has_four_equal_basins(dtype):
    cost = jax.tree.map(lambda x: x.astype(dtype), CASE_I)
    landscape = sx.map_basins(cost, STARTS.astype(dtype))
    assert landscape.result.method == "SteepestDescent"
    assert_allclose(landscape.values, [4] * 4, rtol=1e-5)
    assert_allclose(landscape.fractions, 0.25, atol=0.015)
    assert_allclose(landscape.points[landscape.labels], landscape.result.point, atol=1e-3)
    for count, interval in zip(landscape.counts, landscape.intervals, strict=True):
        assert_allclose(interval, stats.binomtest(count, 10_000).proportion_ci(method="wilson"))


@pytest.mark.slow
def test_a_loose_tolerance_does_not_split_an_attractor():
    assert np.sum(sx.map_basins(CASE_I, STARTS, rtol=1e-3).kinds == "minimum") == 4


@pytest.mark.parametrize("symmetry", ["signs", jnp.abs, lambda U: U[2:] ** 2])
def test_a_symmetry_merges_the_four_minima(symmetry):
    assert sx.map_basins(CASE_I, STARTS, symmetry=symmetry).counts.tolist() == [10_000]


def test_saddles_and_failures_are_reported():
    starts = STARTS.copy()
    starts[0], starts[1] = oracles.PAPER_STARTS[2], np.nan
    landscape = sx.map_basins(CASE_I, starts)
    assert landscape.labels[:2].tolist() == [4, -1]
    assert (landscape.kinds[4], landscape.index[4], landscape.counts[4]) == ("saddle", 1, 1)
    assert "saddle" in repr(landscape) and "did not converge" in repr(landscape)
    empty = sx.map_basins(CASE_I, STARTS, max_steps=1)
    assert len(empty) == 0 and (empty.labels == -1).all() and "max_steps" in repr(empty)


def test_case_two_is_one_subspace_or_a_continuous_family():
    subspace = sx.map_basins(CASE_II, STARTS, symmetry="subspace")
    assert (subspace.nullity.tolist(), subspace.continuous.tolist()) == ([1], [False])
    for rtol in (None, 1e-3):
        with pytest.warns(UserWarning, match="continuous family"):
            family = sx.map_basins(CASE_II, STARTS, rtol=rtol)
        assert family.counts.tolist() == [10_000] and 'symmetry="subspace"' in repr(family)


@pytest.mark.slow
def test_isolated_flat_minima_are_no_family(rng):
    landscape = sx.map_basins(
        lambda u: u[0] ** 2 + u[1] ** 4, rng.normal(size=(200, 3)), method=sx.LBFGS()
    )
    assert_allclose(np.sort(landscape.points[:, 2]), [-1, 1], atol=1e-4)
    assert not landscape.continuous.any()


@given(st.integers(0), st.sampled_from([0.0, 0.5, 1e-4, 1.0]))
def test_grouping_never_parts_close_rows(seed, offset):
    rng = np.random.default_rng(seed)
    centres = rng.integers(-3, 3, size=(300, 3))
    rows = centres + offset + 1e-9 * rng.normal(size=centres.shape)
    expected = np.unique(centres, axis=0, return_inverse=True)[1]
    found = grouping.gather(np.zeros(300, int), rows, rng.random(300), 1e-4)
    assert_array_equal(found[:, None] == found, expected[:, None] == expected)


def test_newton_finds_the_papers_48_points():
    landscape = sx.critical_points(CASE_I, STARTS[:2000])
    gaps = np.abs(landscape.points[:, None] - oracles.PAPER_CRITICAL_POINTS).max(axis=(2, 3))
    assert len(landscape) == 48 and gaps.min(axis=0).max() < 1e-8
    assert_allclose(landscape.values, np.repeat(np.arange(4, 12), [4, 8, 4, 8, 8, 4, 8, 4]))
    assert np.bincount(landscape.index).tolist() == [4, 8, 12, 12, 8, 4]
    assert landscape.alternating_sum == landscape.euler_characteristic == 0
    planes = sx.critical_points(CASE_II, STARTS[:2000], symmetry="subspace")
    assert len(planes) == 6 and planes.alternating_sum == planes.euler_characteristic == 2


@pytest.mark.slow
def test_newton_finds_the_26_points_of_a_quartic_on_the_sphere(rng):
    def quartic(u):
        return jnp.sum(u**4)

    landscape = sx.critical_points(quartic, rng.normal(size=(1000, 3)))
    assert_allclose(landscape.values, np.repeat([1 / 3, 1 / 2, 1], [8, 12, 6]))
    assert landscape.alternating_sum == landscape.euler_characteristic == 2
    few = sx.critical_points(quartic, np.tile([1.0, 0, 0], (1000, 1)))
    assert "are missing" in repr(few)


@pytest.mark.slow
def test_complex_eigenvectors_up_to_phase(rng):
    _, args, _ = oracles.eigenproblem(rng, 3, 2, complex)
    starts = oracles.point(rng, (200, 3, 2), True)
    landscape = sx.critical_points(oracles.brockett, starts, args, symmetry="signs")
    assert_allclose(landscape.values, [4, 5, 5, 7, 7, 8])
    assert landscape.alternating_sum == landscape.euler_characteristic == 6


def test_an_unknown_symmetry_is_refused():
    with pytest.raises(ValueError, match='"signs"'):
        sx.map_basins(CASE_I, STARTS, symmetry="sign")
