"""What is read off a program only speeds a solve, and is read anew when its data change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.tracing import programs
from tests import oracles

N = 300
LEAST = 2 - 2 * np.cos(np.pi / (N + 1))
START = np.random.default_rng(0).normal(size=N)


def path(u):
    return jnp.sum((u[1:] - u[:-1]) ** 2) + u[0] ** 2 + u[-1] ** 2


READERS = [
    "tracing.programs.operations",
    "tracing.programs.derived_entries",
    "tracing.programs.degrees",
    "tracing.programs.is_narrowing",
    "tracing.programs.fingerprint",
    "tracing.programs.safe_extreme",
    "tracing.derivatives.can_be_lowered",
    "sparse.hessian.LinearMap",
    "sparse.pattern.inlined",
    "objectives.convexified.evaluate",
    "cpu.costs.substituted",
    "cpu.options.suits_kernels",
]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("reader", READERS)
def test_a_solve_goes_on_without_a_reading_that_fails(reader, monkeypatch):
    def fail(*_, **__):
        raise KeyError("a parameter that a new JAX has renamed")

    monkeypatch.setattr(f"stiefax.{reader}", fail)
    monkeypatch.delenv("STIEFAX_TUNING")
    shift = READERS.index(reader)  # a cost of its own, of which nothing is known yet
    result = sx.minimize(lambda u: jnp.log(path(u)) + shift, START, jit="options" in reader)
    assert result.converged
    assert_allclose(result.value, np.log(LEAST) + shift)


@pytest.mark.slow
def test_an_unknown_primitive_counts_as_dense():
    same = Primitive("same")
    same.def_impl(lambda x: x)
    same.def_abstract_eval(lambda x: x)
    mlir.register_lowering(same, lambda _, x: [x])
    ad.deflinear2(same, lambda cotangent, _: [same.bind(cotangent)])
    batching.defvectorized(same)
    for jit in False, True:
        result = sx.minimize(lambda u: path(same.bind(u)), START, jit=jit)
        assert result.converged and result.method == "AdaptiveLBFGS"
        assert_allclose(result.value, LEAST)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [float, int])
def test_each_graph_has_its_own_pattern(dtype, rng):
    def cost(u, order):
        return path(u[order.astype(int)])

    for _ in range(2):
        order = rng.permutation(N).astype(dtype)
        result = sx.minimize(cost, START, (order,), method=sx.Newton(), max_steps=40)
        assert result.converged
        assert_allclose(result.value, LEAST)


def test_new_weights_need_no_new_analysis(compilations):
    def solve(weight):
        order = np.arange(N)[::-1].copy()
        return sx.minimize(lambda u, i, w: w * path(u[i]), START, (order, weight), jit=False)

    solve(1.0)
    compilations.clear()
    result = solve(2.0)
    assert "Newton" in result.method and not compilations
    assert_allclose(result.value, 2 * LEAST)


def test_indices_may_come_from_a_random_key():
    def cost(u, key):
        return path(u[jax.random.permutation(key, N)])

    for seed in 0, 1:
        result = sx.minimize(cost, START, (jax.random.key(seed),))
        assert result.converged and "Newton" in result.method and result.steps < 100
        assert_allclose(result.value, LEAST)


@pytest.mark.slow
def test_newton_keeps_the_derivative_of_a_root():
    def cost(u):
        def solve(f, y):
            return lax.while_loop(lambda y: abs(f(y)).max() > 1e-15, lambda y: y - f(y) / 2, y)

        root = lax.custom_root(lambda y: 2 * y - u, 0 * u, solve, lambda g, b: b / 2)
        return jnp.log1p(path(2 * root))

    result = sx.minimize(cost, START)
    assert result.converged
    assert_allclose(result.value, np.log1p(LEAST))


@pytest.mark.slow
def test_least_squares_does_without_a_forward_derivative():
    times = np.linspace(0, 1, 4)

    def residual(rate):
        return odeint(lambda y, _, k: -k * y, jnp.ones(1), times, rate)[:, 0] - np.exp(-0.7 * times)

    result = sx.least_squares(residual, np.ones(1), constrained=False)
    assert result.method == "AdaptiveLBFGS"
    assert_allclose(result.point, 0.7, rtol=1e-5)


def test_least_squares_sees_a_change_in_its_loss():
    factor = [1.0]

    def loss(z):
        return factor[0] * z

    for factor[0] in 1.0, 3.0:
        fit = sx.least_squares(lambda u: u - jnp.array([3.0, 4]), np.ones(2), loss=loss)
        assert_allclose(fit.value, 8 * factor[0])


def test_a_narrow_copy_beside_the_value_leaves_the_precision_alone(rng):
    start, args, _ = oracles.eigenproblem(rng)

    def cost(*inputs):
        value = oracles.brockett(*inputs)
        return value, value.astype("f4")

    assert sx.minimize(jax.jit(cost), start, args, has_aux=True).grad_norm < 1e-7


def test_only_code_that_needs_no_outside_name_is_traced_once():
    forms = programs._forms((jax.ShapeDtypeStruct((N,), float),))

    def is_kept(function):
        code = programs._plain_code(function)
        return code and programs._self_contained(code, forms, (), programs._settings())

    def imports(u):
        import math

        return math.pi * u[0]

    def catches(u):
        try:
            return LEAST * u[0]
        except NameError:
            return u[0]

    assert is_kept(path)
    assert not any(map(is_kept, [imports, catches, lambda u: LEAST * u[0], lambda u: sum(u[:2])]))
