"""A small training step is one kernel on a CPU, and the plain program everywhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.cpu import fusing
from tests import oracles
from tests.oracles import count_kernels

pytestmark = pytest.mark.skipif(not fusing._TESTED, reason="this JAX gets no such kernels")


def first_update(params, gradients):
    optimizer = sx.optim.adam(0.1)
    return optimizer.update(gradients, optimizer.init(params), params)[0]


def gram(X, root):
    return X.T @ X * jnp.sqrt(root)


def fused_gram(X, root):
    return fusing.fused(lambda X: gram(X, root), X)  # with a traced value in the closure


@pytest.mark.parametrize(
    "shapes, count", [([(64, 16)], 1), ([(8, 9), (9, 8)], 2), ([(65, 16)], 0), ([(9, 8)] * 3, 0)]
)
def test_only_a_few_small_leaves_get_kernels(shapes, count, float32):
    params = [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]
    assert count_kernels(jax.jit(first_update).lower(params, params).as_text()) == count


def test_the_largest_kernel_compiles_and_takes_the_step_written_in_numpy(rng, float32):
    U, gradient = oracles.point(rng, (64, 16)), rng.normal(size=(64, 16))
    Z = oracles.tangent(U, gradient)
    half = -0.1 * (Z - U @ U.T @ Z / 2) @ U.T / np.sqrt(np.sum(Z**2) / 16)
    wanted = oracles.dense_cayley(U, half - half.T)
    assert_allclose(U + jax.jit(first_update)(U, gradient), wanted, atol=1e-6)


def test_an_input_that_xla_can_simplify_away_does_no_harm():
    def step(X):
        return fusing.fused(lambda X, unused, n: X.T @ X + n * 0, X, X, 3)

    assert count_kernels(jax.jit(step).lower(np.eye(3, 2)).as_text()) == 1
    assert_allclose(jax.jit(step)(np.eye(3, 2)), np.eye(2))


def test_float64_that_is_enabled_inside_a_jit_keeps_its_precision(rng, float32):
    def error(X):
        with jax.enable_x64(True):
            wide = X.astype("float64")
            return jnp.abs(fused_gram(wide, 2.0) - gram(wide, 2.0)).max().astype("float32")

    assert jax.jit(error)(rng.normal(size=(4, 2))) < 1e-14


def test_transformations_see_the_plain_function(rng):
    def transformed(function, X):
        return (
            jax.vmap(function, (1, None))(jnp.stack([X, 2 * X], 1), 4.0),
            jax.vmap(function, (None, 0))(X, jnp.arange(2.0)),
            jax.grad(lambda *args: jax.checkpoint(function)(*args).sum(), (0, 1))(X, 4.0),
            jax.grad(lambda X: jax.jit(function)(X, 0.0).sum())(X),  # the root has no slope at 0
        )

    X, run = rng.normal(size=(4, 2)), jax.jit(transformed, static_argnums=0)
    jax.tree.map(assert_allclose, run(fused_gram, X), run(gram, X))


def test_exported_sharded_and_accelerated_programs_have_no_kernel(rng):
    X, jitted = rng.normal(size=(8, 2)), jax.jit(fused_gram)
    assert count_kernels(jitted.lower(X, 4.0).as_text()) == 1
    assert not count_kernels(jax.export.export(jitted)(X, 4.0).mlir_module())
    assert not count_kernels(jitted.trace(X, 4.0).lower(lowering_platforms=("cuda",)).as_text())
    for axis_type in AxisType.Auto, AxisType.Explicit:
        shared = NamedSharding(jax.make_mesh((4,), ("all",), (axis_type,)), PartitionSpec())
        assert not count_kernels(jitted.lower(jax.device_put(X, shared), 4.0).as_text())
        placed = jax.jit(fused_gram, out_shardings=shared)
        assert not count_kernels(placed.lower(X, 4.0).as_text())
