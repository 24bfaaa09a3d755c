"""The costs that people really write, and when they are compiled again."""

import dataclasses
import functools
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.tracing import compiling, programs
from tests import oracles

A = np.diag([3.0, 1.0, 4.0, 2.0]) + 0.1
LEAST = np.linalg.eigvalsh(A)[:2].sum()
START = oracles.PAPER_STARTS[3]


def trace_of(U, A):
    return jnp.sum(U * (A @ U))


@jax.custom_vjp
def opaque(U):
    return trace_of(U, A)


opaque.defvjp(lambda U: (opaque(U), U), lambda U, g: (2 * g * (A @ U),))


def in_numpy(U):
    shapes = jax.ShapeDtypeStruct((), U.dtype), jax.ShapeDtypeStruct(U.shape, U.dtype)
    return jax.pure_callback(lambda U: (np.sum(U * (A @ U)), 2 * A @ U), shapes, U)


@dataclasses.dataclass
class Unhashable:
    A: np.ndarray

    def __call__(self, U):
        return trace_of(U, self.A)


class Module(eqx.Module):
    A: jax.Array
    form: object

    def __call__(self, U):
        return self.form(U, self.A)


def with_options(U, A, kind, rows, form, nothing):
    return {"trace": form}[kind](U.reshape(rows, -1), A) + (nothing is not None)


COSTS = {
    "sparse": lambda: (trace_of, sparse.BCOO.fromdense(A)),
    "scan": lambda: (lambda U: jax.lax.scan(lambda s, u: (s + u @ A @ u, u), 0.0, U.T)[0], ()),
    "custom_vjp": lambda: (opaque, ()),
    "callback": lambda: (sx.with_gradient(in_numpy), ()),
    "bound method": lambda: (Unhashable(A).__call__, ()),
    "unhashable": lambda: (Unhashable(A), ()),
    "equinox": lambda: (Module(jnp.asarray(A), trace_of), ()),
    "non-arrays": lambda: (with_options, (A, "trace", 4, trace_of, None)),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", COSTS)
def test_unusual_costs_work_even_with_hessian_products(kind):
    cost, args = COSTS[kind]()
    result = sx.minimize(cost, START, args, method=sx.TrustRegion())
    assert result.converged and result.steps < 20
    assert_allclose(result.value, LEAST)


def test_new_data_and_options_compile_nothing(compilations):
    def solve(factor, steps):
        method = sx.SteepestDescent(sx.Armijo(initial=factor))
        options = {"method": method, "rtol": 1e-9 * factor, "max_steps": steps}
        module, partial = Module(factor * A, trace_of), functools.partial(trace_of, A=factor * A)
        results = [sx.minimize(cost, START, **options) for cost in (module, partial)]
        return [*results, sx.minimize(trace_of, START, factor * A, history=True)]

    solve(1.0, 500)
    assert compilations
    compilations.clear()
    results = solve(2.0, 600)
    assert not compilations
    assert_allclose([result.value for result in results], 2 * LEAST)


@pytest.mark.slow
def test_a_fresh_function_with_the_same_body_compiles_nothing(compilations):
    calls = []

    def fresh(A):
        def cost(U):
            calls.append(None)
            return trace_of(U, A) + 0 * jax.nn.relu(jnp.logaddexp(U, 1)).sum()

        return cost

    def with_callback():
        return sx.with_gradient(lambda U: in_numpy(U))

    for factor in (1, 2, 3):
        compilations.clear()
        assert_allclose(sx.minimize(fresh(factor * A), START).value, factor * LEAST)
        assert_allclose(sx.minimize(with_callback(), START).value, LEAST)
        assert bool(compilations) == (factor == 1)
    assert len(calls) == 3


def test_changed_outside_values_are_noticed():
    matrix, options, holder = A.copy(), {"shift": 0.0}, Unhashable(0 * A)

    def cost(U):
        return trace_of(U, 1 * matrix) + options["shift"] + holder(U)

    def value():
        return sx.minimize(cost, np.eye(4, 1), max_steps=0, rtol=0).value

    assert_allclose(value(), 3.1)
    matrix *= 2
    assert_allclose(value(), 6.2)
    options["shift"] = 1.0
    assert_allclose(value(), 7.2)
    holder.A = np.eye(4)
    assert_allclose(value(), 8.2)


@pytest.mark.slow
def test_fresh_lambdas_leave_nothing_behind():
    def scaled_by(x, i):
        return lambda u: jnp.sum(x * u) + i

    seen, arrays = [], []
    for i in range(compiling.PROGRAMS + compiling.CACHE_SIZE):
        x = jnp.full(2, float(i))
        traced = programs.trace(scaled_by(x, i), (jax.ShapeDtypeStruct((2,), x.dtype),))
        assert compiling.run_compiled(programs.Traced.__call__, traced, np.ones(2)) == 3 * i
        seen.append(weakref.ref(traced.program))
        arrays.append(weakref.ref(x))
    del x, traced
    gc.collect()
    assert sum(program() is not None for program in seen) <= compiling.PROGRAMS
    assert sum(array() is not None for array in arrays) <= 1
