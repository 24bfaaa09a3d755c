"""The derivative of an extreme entry is JAX's own, as it is without `jit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax._scan import scan
from stiefax.tracing.programs import run_jaxpr
from tests import oracles, random_costs

FUNCTIONS = {
    "all axes": lambda X: X.max() * X.min(),
    "some axes": lambda X: X.max((0, 2)) @ X.min((2, 0)) + X.max(1).sum() + X.min(()).sum(),
    "jit": lambda X: jax.jit(lambda X: (X.max(0) * np.arange(2.0)).sum())(X) ** 2,
    "scan": lambda X: scan(lambda c, x: (c * x.max(), x.min()), X.sum(), X)[0],
    "cond": lambda X: lax.cond(X[0, 0, 0] > 0, jnp.max, jnp.min, X) ** 2,
    "integers": lambda X: X.astype(int).max() * X.max() ** 2,
    "checkpoint": lambda X: jax.checkpoint(lambda X: (X.max(0) ** 2).sum())(X),
    "of two": lambda X: jnp.sum(jnp.maximum(X, X[::-1]) ** 2 * jnp.minimum(X, 0.0)),
    "a Python loop": lambda X: sum((X * k + X[0]).max() ** 2 for k in range(1, 20)),
}


def rewritten(function, X):
    closed = jax.make_jaxpr(function)(X)
    assert not closed.consts
    return lambda X: run_jaxpr(closed.jaxpr, [X])[0]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_two_derivatives_are_those_of_jax_at_ties_too(name, rng):
    points = np.stack([rng.normal(size=(4, 3, 2)), rng.integers(-1, 2, (4, 3, 2))])

    def derivatives(function):
        every = jax.value_and_grad(function), jax.hessian(function)
        return jax.tree.leaves(jax.jit(jax.vmap(lambda X: [f(X) for f in every]))(points))

    ours = derivatives(rewritten(FUNCTIONS[name], points[0]))
    for found, wanted in zip(ours, derivatives(FUNCTIONS[name]), strict=True):
        assert_allclose(found, wanted, rtol=1e-12, atol=1e-12)


def test_a_sharded_array_keeps_its_derivative(rng):
    X = rng.normal(size=(8, 3))
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(X, jax.P("rows"))
        found = jax.jit(jax.grad(rewritten(lambda X: X.max(), sharded)))(sharded)
    assert_allclose(found, X.max() == X)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [700, 1456])
@pytest.mark.parametrize("tuning, jit", [("0", True), ("0", False), ("1", True), ("1", False)])
def test_a_solve_has_the_right_gradient_where_xla_rounds_an_array_in_two_ways(
    seed, tuning, jit, monkeypatch
):
    monkeypatch.setenv("STIEFAX_TUNING", tuning)
    cost, _, U, _ = random_costs.draw(seed)
    result = sx.minimize(cost, U, method=random_costs.FIXED_STEPS, rtol=0, max_steps=2, jit=jit)
    for _ in range(2):
        U = oracles.polar(U - 0.01 * oracles.tangent(U, jax.grad(cost)(U)))
    assert_allclose(result.point, U, atol=1e-12)
