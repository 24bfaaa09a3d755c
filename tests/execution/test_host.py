"""A solve steps on the host or runs compiled, and either way does the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from stiefax.execution import placement as execution
from tests import oracles


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", [None, *oracles.METHODS, sx.GradientFlow()], ids=oracles.name)
def test_both_ways_take_the_same_steps(rng, method, dtype):
    start, args, _ = oracles.eigenproblem(rng, dtype=dtype)
    host, compiled = (
        sx.minimize(oracles.brockett, start, args, method=method, max_steps=4, jit=jit)
        for jit in (False, True)
    )
    assert (host.status, host.evaluations) == (compiled.status, compiled.evaluations)
    assert_allclose(host.point, compiled.point, atol=1e-7)
    for x, y in zip(*map(jax.tree.leaves, (host, compiled)), strict=True):
        assert isinstance(x, jax.Array) and (x.shape, x.dtype) == (y.shape, y.dtype)


def test_the_host_compiles_the_cost_alone(rng, compilations):
    start, args, least = oracles.eigenproblem(rng, 9, 2)
    result = sx.minimize(lambda *inputs: oracles.brockett(*inputs), start, args, jit=False)
    assert result.value == pytest.approx(least) and len(compilations) <= 2


@pytest.mark.parametrize("terms", [[], [sx.terms.L1(0.1)]], ids=["smooth", "L1"])
def test_a_callback_changes_neither_the_path_nor_the_count(rng, terms):
    (start, args, _), seen = oracles.eigenproblem(rng), []
    plain, watched = (
        sx.minimize(oracles.brockett, start, args, terms=terms, jit=False, callback=callback)
        for callback in (None, seen.append)
    )
    assert seen and plain.evaluations == watched.evaluations
    assert_array_equal(plain.point, watched.point)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype, rel", [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_a_long_solve_goes_on_compiled(rng, monkeypatch, dtype, rel):
    start, args, least = oracles.eigenproblem(rng, 60, 3, dtype)
    monkeypatch.setattr(execution, "_INNER_LOOP", 0.005)
    with jax.enable_x64(dtype is np.float64):
        result = sx.minimize(oracles.brockett, start, args, history=True)
    assert result.converged and float(result.value) == pytest.approx(least, rel=rel)
    assert np.isfinite(result.history.value[: result.steps + 1]).all()


def test_jit_is_checked():
    with pytest.raises(ValueError, match="auto"):
        sx.minimize(jnp.sum, np.ones(3), jit="yes")
    with pytest.raises(TypeError, match="jit=False"):
        jax.jit(lambda x: sx.minimize(jnp.sum, x, jit=False))(np.ones(3))


SCRIPT = """
import jax.numpy as jnp, numpy as np, stiefax as sx
A = np.random.default_rng(0).normal(size=(40, 40))
print(np.asarray(sx.minimize(lambda U: jnp.sum((A @ U) ** 4), A[:, :3]).point).tobytes().hex())
"""


@pytest.mark.slow
def test_a_script_gives_the_same_bits_on_every_run():
    assert oracles.run_python("-c", SCRIPT) == oracles.run_python("-c", SCRIPT)
