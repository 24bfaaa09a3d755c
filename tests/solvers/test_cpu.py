"""The ways in which a program is compiled for a CPU change its speed alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.solvers import cpu, thin, tracing
from tests import oracles


def varied(x, k):
    """Uses every operation that may go into a single kernel, on real and complex arrays."""
    z, bits = lax.complex(x, x[::-1]), lax.bitcast_convert_type(k, jnp.uint32)
    smooth = jnp.cos, jnp.sin, jnp.tan, jnp.tanh, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt
    return (
        [f(y) for f in (*smooth, jnp.square, jnp.abs, jnp.negative) for y in (x, z)],
        [f(3 * x) for f in (jnp.ceil, jnp.floor, jnp.round, jnp.sign, lax.erf, lax.rsqrt)],
        (lax.logistic(x), jnp.arctan2(x, 1 - x), x % 0.3, lax.clamp(0 * x, x, x / 2)),
        (x**3, x**x, z / x, z.conj().imag, z.real, jnp.clip(x, 0.2, 0.6)),
        (x @ x.T, z.T @ z, x @ x[0], jnp.einsum("ij,ik->ijk", x, x), x[..., None] @ x[:, None]),
        (x.argmax(0), x.argmin(), x.max(), x.min(1), x.prod(0), (x > 0.5).any(), (x <= 2).all()),
        ((bits << 3) ^ (bits >> 1) | ~bits & 5, jnp.isfinite(x) & (x != 0) & (x >= 0.5) | (x == 1)),
        (jnp.pad(x, 1), jnp.stack(jnp.split(x, 2)), *x, x[k % 4], x[jnp.array([2, 0])], x.copy()),
        (lax.dynamic_update_slice(x, x[:1], (k, k)), jnp.concatenate([x, jnp.eye(3)])),
        lax.cond(k > 0, jax.nn.relu, lax.stop_gradient, lax.optimization_barrier(x)),
        lax.while_loop(lambda y: y.sum() < 50, lambda y: 2 * y, x),
        lax.scan(lambda c, row: (c + row, c), x[0], x),
        jax.grad(lambda x: jnp.sum(x * jnp.minimum(x, 0.5)))(x),
    )


def is_one_kernel(jitted, data):
    return 'xla_cpu_small_call = "true"' in jitted.lower(*data).as_text()


@pytest.mark.parametrize("dtype, rtol", [("float32", 1e-5), ("float64", 1e-13)])
def test_one_kernel_computes_what_many_do(rng, dtype, rtol):
    data = rng.uniform(0.1, 0.9, size=(4, 3)).astype(dtype), np.int32(1)
    used = {x.primitive.name for x in cpu._equations(jax.make_jaxpr(varied)(*data).jaxpr)}
    assert cpu._INLINE - used <= {"closed_call", "stack", "unstack"}  # not in every JAX
    jitted = cpu.tuned(varied, data, one_kernel=True)
    assert is_one_kernel(jitted, data)
    found, wanted = jitted(*data), jax.jit(varied)(*data)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=rtol, atol=rtol), found, wanted)


@pytest.mark.parametrize("function", [jnp.sort, jnp.linalg.inv, jnp.sum, lambda x: x @ x])
def test_what_needs_a_library_or_a_pairwise_sum_stays_out_of_one_kernel(rng, function):
    x = rng.normal(size=(70, 70))
    jitted = cpu.tuned(function, [x], one_kernel=True)
    assert not is_one_kernel(jitted, [x])
    assert_allclose(jitted(x), function(x))


def test_an_option_that_xla_refuses_is_done_without(monkeypatch):
    monkeypatch.setitem(cpu._SMALL_ARRAYS, "xla_no_such_option", True)
    result = sx.minimize(lambda u: u[0], np.ones(3))
    assert_allclose(result.point, [-1, 0, 0], atol=1e-8)


def test_a_solve_on_constants_runs_inside_jit_and_without_it():
    def solve():
        return sx.minimize(oracles.CASE_I, oracles.PAPER_STARTS[0]).value

    assert_allclose([solve(), jax.jit(solve)()], 4)
    with jax.disable_jit():
        assert not cpu.is_direct()


@pytest.mark.parametrize(
    "thin_axis, large_axis, order", [(0, 0, 1), (0, 1, -1), (1, 0, -1), (1, 1, 1)]
)
def test_a_thin_product_keeps_its_value_and_derivatives(rng, thin_axis, large_axis, order):
    X = np.moveaxis(oracles.gaussian(rng, (256, 3), True), 0, thin_axis)
    A = np.moveaxis(oracles.gaussian(rng, (256, 260), True), 0, large_axis)

    def cost(X):
        product = jnp.tensordot(*(X, A)[::order], (thin_axis, large_axis)[::order])
        return jnp.sum(jnp.abs(product[1:] / 30) ** 4)

    def derivatives(function):
        return jax.jit(lambda X: jax.jvp(jax.value_and_grad(function), (X,), (X**2,)))(X)

    assert thin.has_thin_product(jax.make_jaxpr(cost)(X).jaxpr)
    traced = tracing.trace(cost, (jax.ShapeDtypeStruct(X.shape, X.dtype),))
    jax.tree.map(assert_allclose, derivatives(traced), derivatives(cost))


@pytest.mark.parametrize("built_in", [False, True])
def test_large_eigenproblems_through_thin_products(rng, built_in):
    A, mu = oracles.symmetric(rng, np.r_[1, 2, np.linspace(5, 9, 254)]), np.array([2.0, 1])

    def least(A):
        cost = sx.costs.brockett(A, mu) if built_in else lambda U: oracles.brockett(U, A, mu)
        return sx.multistart(cost, starts, method=sx.TrustRegion()).best().value

    starts, vectors = rng.normal(size=(2, 256, 2)), np.linalg.eigh(A)[1][:, :2]
    value, gradient = jax.jit(jax.value_and_grad(least))(A)
    assert_allclose(value, 4)
    assert_allclose(gradient, vectors * mu @ vectors.T, atol=1e-8)
