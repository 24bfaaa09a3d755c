"""A solve is not upset by JAX's and NumPy's settings, by threads, or by where its arrays lie."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.tracing.host import aligned_empty
from tests import oracles

W = np.arange(1.0, 6)


def weighted(u, w=W):
    return jnp.sum(w * u * u)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("setting", [jax.debug_nans, jax.debug_infs], ids=["nans", "infs"])
def test_healthy_solves_pass_the_debugging_checks_of_jax(setting, jit, rng):
    with setting(True):
        for terms in [], [sx.terms.L1(0.1)]:
            assert sx.minimize(weighted, W, terms=terms, history=True, jit=jit).converged
        table = sx.map_basins(weighted, rng.normal(size=(6, 5)), symmetry="signs", jit=jit)
    assert_allclose(table.values, [1])


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_debug_nans_names_the_operation_that_ends_a_solve(jit):
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        sx.minimize(lambda u: jnp.log(u[0] - 2), W, jit=jit)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("offset", [0, 1])
def test_a_solve_reads_its_data_as_they_were_at_the_call(offset, jit):
    w = aligned_empty((6,), W.dtype)[offset:][:5]  # JAX shares only an aligned array
    w[:] = W

    def overwrite(_):
        w[0] = 9

    assert_allclose(sx.minimize(weighted, W, (w,), callback=overwrite, jit=jit).value, 1)


def test_an_external_cost_runs_under_the_errstate_of_each_call():
    seen = []

    def pair(u):
        seen.append(np.geterr()["divide"])
        return W @ u**2, 2 * W * u

    cost = sx.external(pair)
    for state in "raise", "ignore", "warn":
        seen.clear()
        with np.errstate(divide=state):
            assert sx.minimize(cost, W).converged and set(seen) == {state}


@pytest.mark.slow
def test_an_external_cost_gets_a_traced_key_as_a_key():
    def pair(u, key):
        w = W + np.asarray(jax.random.key_data(key))[-1] % 3
        return w @ u**2, 2 * w * u

    keys = jax.random.split(jax.random.key(0), 3)
    values = jax.vmap(lambda key: sx.minimize(sx.external(pair), W, (key,)).value)(keys)
    assert_allclose(values, 1 + jax.random.key_data(keys)[:, -1] % 3)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("max_time", [None, 100])
def test_a_timeout_of_the_cost_is_its_own(max_time, rng):
    def pair(u):
        raise TimeoutError("the server is down")

    with pytest.raises(TimeoutError, match="server"):
        sx.multistart(sx.external(pair), rng.normal(size=(3, 5)), max_time=max_time)


CALLBACKS = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, numpy as np, stiefax as sx
rng, d = np.random.default_rng(0), np.linspace(1, 2, 40_000, dtype="f4")[:, None]
pair = lambda U: (np.vdot(U, d * np.asarray(U)), 2 * d * np.asarray(U))
forms = jax.ShapeDtypeStruct((), "f4"), jax.ShapeDtypeStruct((len(d), 2), "f4")
starts = rng.normal(size=(8, len(d), 2)).astype("f4")
for cost in sx.external(pair), sx.with_gradient(lambda U: jax.pure_callback(pair, forms, U)):
    print(sx.multistart(cost, starts, jit=True, max_steps=30).steps.min())
"""


@pytest.mark.slow
def test_callbacks_with_large_arrays_do_not_deadlock():
    assert oracles.run_python("-c", CALLBACKS, timeout=120).split() == ["30", "30"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("solve", [sx.least_squares, sx.minimize, sx.multistart])
def test_the_data_of_a_solve_are_released(solve, rng):
    def residual(u, edges):
        return u[edges[0]] - u[edges[1]] - inside

    def cost(u, edges):
        return jnp.sum(residual(u, edges) ** 2)

    edges, inside = jnp.array([range(299), range(1, 300)]), jnp.asarray(rng.normal(size=299))
    start = rng.normal(size=(2, 300) if solve is sx.multistart else 300)
    result = solve(residual if solve is sx.least_squares else cost, start, (edges,))
    assert result.converged.all()
    references = weakref.ref(edges), weakref.ref(inside)
    edges = inside = None
    gc.collect()
    assert [reference() for reference in references] == [None, None]
