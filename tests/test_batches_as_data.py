"""Starts and results of many solves: drawn, stored, joined, grouped and tabulated."""

import collections
import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from tests.oracles import ROOT

STARTS = np.array([[1.0, 2, 3], [3, 1, -2], [-2, 3, 1], [1, 1, -3]])


def quartic(u):
    return -jnp.sum(u**4)


def solved(starts=STARTS, cost=quartic, **options):
    return sx.multistart(cost, starts, jit=False, **options)


def assert_same(found, wanted):
    assert type(found) is type(wanted)
    if isinstance(wanted, sx.Landscape | sx.Network):
        for field in dataclasses.fields(wanted):
            assert_same(getattr(found, field.name), getattr(wanted, field.name))
        return
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for x, y in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert type(x) is type(y) and getattr(x, "dtype", 0) == getattr(y, "dtype", 0)
        assert np.all((x == y) | (x != x))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    weight: jax.Array
    bias: jax.Array


def test_a_result_with_everything_comes_back_whole(tmp_path):
    def cost(x):
        aux = {"key": jax.random.key(1), "half": [x.bias.astype("bfloat16"), None]}
        return quartic(x.weight) + x.bias**2, aux

    like, path = Model(STARTS[0], 0.0), tmp_path / "run"
    options = {"constrained": Model(True, False), "terms": [sx.terms.L1(0.1)], "history": "points"}
    result = solved(Model(STARTS, STARTS[:, 0]), cost, has_aux=True, max_steps=5, **options)
    for value in result, result[1]:
        sx.save(path, value)
        assert_same(sx.load(path, like=like), value)
    assert type(sx.load(path).point) is collections.OrderedDict
    assert_array_equal(np.load(path)["point.weight"], result.point.weight[1])
    with jax.enable_x64(False):
        assert sx.load(path).value.dtype == np.float64
    with pytest.raises(ValueError, match="like has arrays of shapes"):
        sx.load(path, like=Model(np.ones(2), 0.0))
    with pytest.raises(TypeError, match="a path, then a Result"):
        sx.save(result, path)


def test_the_files_of_format_1_open(tmp_path):
    """They were written by that release, and never change."""
    network = sx.load(ROOT / "tests" / "stored_format_1_network.npz")
    assert len(network.minima) == 3 and "saddles" in repr(network)
    assert_allclose(network.barrier(0, 1), 0.5)
    assert_allclose(jax.vmap(quartic)(network.saddles.points), network.saddles.values)
    sx.save(tmp_path / "again.npz", network)
    assert_same(sx.load(tmp_path / "again.npz", like=STARTS[0]), network)
    path = shutil.copy(ROOT / "tests" / "stored_format_1_checkpoint.npz", tmp_path)
    assert len(sx.load(path).value) == 1
    assert_allclose(solved(checkpoint=path).value, -1)


def test_joined_parts_are_the_whole():
    whole = solved(history="points")
    parts = whole[0], solved(STARTS[1:3], history="points"), whole[3:]
    assert_same(sx.concatenate(iter(parts)), whole)
    turned = dataclasses.replace(whole[0], method="AdaptiveLBFGS, then Newton", cause=None)
    joined = sx.concatenate([whole, turned])
    assert [joined[i].method for i in (0, 4)] == [whole.method, turned.method]
    with pytest.raises(ValueError, match="their point and history"):
        sx.concatenate([whole, solved(STARTS[:, :2])])
    with pytest.raises(ValueError, match="needs Results"):
        sx.concatenate([])


def test_a_finished_batch_is_grouped_and_tabulated():
    batch = solved(cost=lambda u: (quartic(u), {"first": u[0], "all": u}), has_aux=True)
    table = sx.map_basins(lambda u: (quartic(u), {}), batch, symmetry="signs")
    assert_same(table.result, batch)
    frame, entries = batch.to_pandas(), table.to_pandas()
    assert list(frame.status) == ["CONVERGED"] * 4 and frame.columns[-1] == "aux.first"
    assert_array_equal(frame.value, batch.value)
    assert sorted(entries["count"]) == [1, 1, 2] and set(entries.kind) == {"minimum"}
    assert (entries.low < entries.fraction).all() and len(batch[0].to_pandas()) == 1
    with pytest.raises(ValueError, match="from another problem"):
        sx.map_basins(lambda u: 2 * quartic(u), solved())


def test_starts_that_did_not_finish_are_no_evidence(rng):
    starts = np.r_[np.ones((3, 3)), rng.normal(size=(9, 3))]
    table = sx.map_basins(lambda u: -quartic(u), starts, max_steps=1, jit=False)
    assert_allclose(table.fractions, 1)
    assert_allclose(table.intervals[0], scipy.stats.binomtest(3, 3).proportion_ci(method="wilson"))
    assert all(x in str(table) for x in ("below 63.2%", "9 starts did not", "may be biased"))


def test_random_starts_meet_their_marks_and_are_uniform():
    x0 = {"u": [1.0, 0, 0], "R": np.ones((2, 3, 3), "f4"), "z": np.ones((2, 4), complex), "t": 7}
    x0 |= {"B": np.ones((3, 2)), "k": np.ones((2, 2, 3))}
    marks = {"u": True, "R": sx.Rotations(), "z": True, "t": False, "k": sx.Flattened()}
    marks["B"] = sx.Generalized(lambda U: np.c_[[1.0, 2, 3]] * U)
    starts = sx.random_starts(jax.random.key(0), x0, 500, marks)
    assert jax.vmap(lambda x: sx.feasibility(x, marks))(starts).max() < 1e-5
    assert starts["R"].dtype == np.float32 and starts["t"].tolist() == [7] * 500
    for heights in starts["u"][:, 0], starts["R"][:, 1, 2, 0]:  # by Archimedes' theorem
        assert scipy.stats.kstest(heights, "uniform", (-1, 2)).pvalue > 0.01


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jit", [False, True])
def test_a_sum_of_squares_is_a_cost_like_any_other(jit):
    def residual(u, target):
        return u - target

    target, options = np.array([3.0, 0, 4]), {"loss": "cauchy", "f_scale": 9.0}
    cost = sx.costs.sum_of_squares(residual, **options)
    wanted = sx.least_squares(residual, STARTS[0], target, **options, jit=False)
    assert_allclose(cost(wanted.point, target), wanted.value)
    table = sx.map_basins(cost, STARTS, target, jit=jit)
    assert table.result.method == wanted.method == "LevenbergMarquardt"
    assert_allclose(table.values, [wanted.value])
    assert sx.certify(sx.costs.sum_of_squares(residual), target / 5, target).is_global


@pytest.mark.mostly_slow
@pytest.mark.parametrize("n, counts", [(3, (3, 50, 5000)), (200, (3, 20))])
def test_another_count_compiles_nothing(rng, compilations, n, counts):
    A, options = np.diag(np.r_[0, np.linspace(1, 2, n - 1)]), {"jit": True, "atol": 1e-6}
    for count in counts:
        compilations.clear()
        result = sx.multistart(lambda u, A: u @ A @ u, rng.normal(size=(count, n)), A, **options)
        assert (
            bool(compilations) == (count == counts[0]) and np.max(np.asarray(result.value)) < 1e-9
        )
