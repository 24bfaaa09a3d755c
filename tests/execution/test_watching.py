"""A solve can be watched, limited and interrupted."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from tests import oracles

START, ARGS, LEAST = oracles.eigenproblem(np.random.default_rng(0))


def solve(**options):
    return sx.minimize(oracles.brockett, START, ARGS, **options)


def test_a_callback_sees_every_step_and_changes_none():
    seen = []
    watched, alone = solve(callback=seen.append, history=True), solve(history=True)
    jax.tree.map(assert_array_equal, watched, alone)
    assert [int(x.steps) for x in seen] == list(range(1, int(alone.steps) + 1))
    assert_array_equal([x.value for x in seen], alone.history.value[1:])
    assert_allclose(seen[3].value, oracles.brockett(seen[3].point, *ARGS))
    counts = alone.history.evaluations
    assert_array_equal([x.evaluations for x in seen[:-1]], counts[1:-1])
    assert counts[0] == 1 and counts[-1] == alone.evaluations


@pytest.mark.mostly_slow
@pytest.mark.parametrize("spread", [8, 1e4])
def test_watching_a_brief_solve_changes_nothing_even_if_the_start_is_overwritten(rng, spread):
    """The wider spectrum needs the default's second stage."""
    A, start, seen = oracles.symmetric(rng, np.geomspace(1, spread, 8)), START.copy(), []

    def keep(result):
        seen.append(result.value)
        start[:] = result.point

    def run(**options):
        return sx.minimize(
            oracles.brockett, start, (A, ARGS[1]), atol=1e-7, history=True, **options
        )

    alone, watched = run(), run(callback=keep)
    jax.tree.map(assert_array_equal, watched, alone)
    assert_array_equal(seen, alone.history.value[1:])
    assert alone.converged and (alone.evaluations > 116) == (spread > 8)


def test_a_callback_stops_the_solve():
    def impatient(result):
        if result.steps == 3:
            raise StopIteration

    for callback in impatient, lambda result: result.steps == 3:
        result = solve(callback=callback)
        assert (result.status, result.steps) == (sx.Status.STOPPED, 3)
        assert_allclose(result.point, solve(max_steps=3).point)


@pytest.mark.parametrize("method", [None, sx.TrustRegion()], ids=oracles.name)
def test_no_limit_on_evaluations_is_overstepped_or_taken_for_convergence(method):
    needed = int(solve(method=method, jit=False).evaluations)
    for limit in range(2, needed + 12):
        result = solve(method=method, max_evaluations=limit, jit=False)
        assert result.evaluations <= limit
        assert result.converged or result.status == sx.Status.MAX_EVALUATIONS
        assert not result.converged or limit >= needed
    assert result.converged


def test_max_time_ends_a_solve_without_end():
    endless = {"rtol": 0, "max_steps": 10**9}
    result = solve(max_time=0.2, **endless)
    assert result.status == sx.Status.MAX_TIME and "max_time" in result.message
    batch = sx.multistart(oracles.brockett, np.stack([START] * 50), ARGS, max_time=0.2, **endless)
    assert (batch.status == sx.Status.MAX_TIME).all() and batch.point.shape == (50, *START.shape)


@pytest.mark.parametrize("name, value", [("callback", print), ("max_time", 1.0)])
def test_what_needs_the_host_is_refused_by_name_under_jit(name, value):
    with pytest.raises(TypeError, match=f"{name} needs Python"):
        jax.jit(lambda: solve(**{name: value}))()


def test_an_interrupt_carries_the_last_point():
    def interrupt(result):
        if result.steps == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(callback=interrupt, progress=True)
    assert (caught.value.result.steps, caught.value.result.status) == (4, sx.Status.STOPPED)


INTERRUPTED = """
import os, signal, threading, time, jax, jax.numpy as jnp, numpy as np, stiefax as sx
A = np.random.default_rng(0).normal(size=(300, 300)).astype("f4")
D = np.diag(np.geomspace(1, 1e-6, 300, dtype="f4"))  # on which no solve stalls before the signal
cost = lambda U, A: jnp.sum(U * (A @ U))
shapes = jax.ShapeDtypeStruct((), "f4"), jax.ShapeDtypeStruct((300, 5), "f4")
slow = lambda U: (time.sleep(0.05), np.sum(U * (A @ U)), (A + A.T) @ U)[1:]
on_host = sx.with_gradient(lambda U, A: jax.pure_callback(slow, shapes, U))
def run(steps):
    return {call}, rtol=0, max_steps=steps, progress=True)
run({warm_up})
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    run(10**8)
except KeyboardInterrupt as interrupt:
    best = interrupt.result.best()
    print(best.steps > 0, best.status == sx.Status.STOPPED, sx.feasibility(best.point) < 1e-4)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "call, warm_up",
    [
        ("sx.minimize(cost, A[:, :5], D", 300),
        ("sx.minimize(on_host, A[:, :5], A", 1),
        pytest.param("sx.multistart(cost, A.reshape(-1, 300, 5), A", 300, marks=pytest.mark.slow),
        pytest.param(
            "sx.multistart(cost, A.reshape(-1, 3, 2), A[:3, :3]", 300, marks=pytest.mark.slow
        ),
    ],
)
def test_ctrl_c(call, warm_up):
    code = INTERRUPTED.format(call=call, warm_up=warm_up)
    assert oracles.run_python("-c", code, timeout=120) == "True True True\n"
