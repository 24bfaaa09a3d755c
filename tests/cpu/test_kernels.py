"""The ways in which a program is compiled for a CPU change its speed alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax._scan import scan
from stiefax.cpu import equations, kernels, options
from stiefax.tracing.jaxprs import name_of, nested
from tests import oracles


def varied(x, k):
    """Uses every operation that may go into a kernel, on real and complex arrays."""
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
        scan(lambda c, row: (c + row, c), x[0], x),
        lax.reduce((x, x / 2), (0 * x[0, 0],) * 2, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,)),
        jax.grad(lambda x: jnp.sum(x * jnp.minimum(x, 0.5)))(x),
    )


@pytest.mark.parametrize("dtype, rtol", [("float32", 1e-5), ("float64", 1e-13)])
def test_one_kernel_computes_what_many_do(rng, dtype, rtol):
    data = rng.uniform(0.1, 0.9, size=(4, 3)).astype(dtype), np.int32(1)
    used = set(map(name_of, nested(jax.make_jaxpr(varied)(*data).eqns)))
    assert set(equations._KNOWN) - used <= {"closed_call", "custom_vjp_call", "stack", "unstack"}
    jitted = options.tuned(varied, data, "many")
    assert oracles.count_kernels(jitted.lower(*data).as_text()) == 1
    found, wanted = jitted(*data), jax.jit(varied)(*data)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=rtol, atol=rtol), found, wanted)


@pytest.mark.parametrize(
    "function, count", [(jnp.sort, 2), (jnp.linalg.qr, 2), (lambda x: x @ x, 2), (jnp.sum, 0)]
)
def test_what_needs_a_library_or_a_pairwise_sum_stays_out_of_kernels(rng, function, count):
    def simple(x):
        return jnp.sin(2 * jnp.cos(x + 1) - 3) / 4

    def step(x):
        return x + simple(jax.tree.leaves(function(simple(x)))[0])

    def program(x):
        return lax.while_loop(lambda s: s[1], lambda s: (step(s[0]), False), (x, True))[0]

    x = rng.normal(size=(70, 70))
    jitted = options.tuned(program, [x], "many")
    assert oracles.count_kernels(jitted.lower(x).as_text()) == count
    assert_allclose(jitted(x), step(x))


@pytest.mark.slow
def test_data_that_the_compiler_finds_it_can_do_without(rng):
    def cost(u, unused, k):
        return u[0] + jnp.where(jnp.ones((), bool), 0, unused.sum()) + (k * 0).sum()

    result = sx.multistart(cost, rng.normal(size=(1000, 3)), (np.ones(4), np.arange(3)))
    assert_allclose(result.value, -1)


def test_a_small_solve_runs_in_kernels_unless_it_is_spread_over_devices(rng, monkeypatch):
    calls = []
    monkeypatch.setattr(options, "in_kernels", lambda *x: calls.append(x) or kernels.in_kernels(*x))
    A = rng.normal(size=(40, 40))
    A, start = A + A.T, rng.normal(size=(40, 4))
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    spread = jax.device_put(start, jax.NamedSharding(mesh, jax.P("rows")))

    def cost(U):
        return jnp.sum(U * (A @ U))

    for x0 in (start, spread):
        result = sx.minimize(cost, x0, atol=1e-7, jit=True)
        assert result.converged and len(calls) == 1
        assert_allclose(result.value, np.linalg.eigvalsh(A)[:4].sum())


@pytest.mark.parametrize("refused", [["_KERNELS"], ["_KERNELS", "_ONE_CORE"]])
def test_an_option_that_xla_refuses_is_done_without(monkeypatch, refused):
    for name in refused:
        monkeypatch.setitem(getattr(options, name), "xla_no_such_option", True)
    result = sx.minimize(lambda u: u[0], np.ones(3), jit=True)
    assert_allclose(result.point, [-1, 0, 0], atol=1e-8)


@pytest.mark.slow
def test_a_solve_on_constants_runs_inside_jit_and_without_it():
    def solve():
        return sx.minimize(oracles.CASE_I, oracles.PAPER_STARTS[0]).value

    assert_allclose([solve(), jax.jit(solve)()], 4)
    with jax.disable_jit():
        assert not options._is_alone_on_a_cpu([])


def test_a_flag_of_the_user_wins(monkeypatch):
    passed, jit = [], jax.jit

    def spy(function, **keywords):
        passed.append(keywords.get("compiler_options", {}))
        return jit(function, **keywords)

    monkeypatch.setattr(jax, "jit", spy)
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    assert options.tuned(lambda x: x + 1, [np.ones(())], "solve")(np.ones(())) == 2
    assert any(passed) and not any("xla_backend_optimization_level" in x for x in passed)


def test_an_equation_with_an_unknown_parameter_is_left_alone():
    (equation,) = jax.make_jaxpr(lax.sin)(1.0).eqns
    assert equations.understood(equation) == "sin"
    assert not equations.understood(equation.replace(params={"novelty": 1}))
