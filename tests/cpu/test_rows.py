"""Holding tall matrices transposed changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.cpu.rows import by_rows, suits_rows
from stiefax.geometry.linalg import sums
from tests import oracles


def assert_unchanged(function, *arrays):
    """Compare with the function as it is, on arrays that a loop has carried transposed."""

    def program(*arrays):
        return function(*lax.while_loop(lambda s: s[1], lambda s: (s[0], False), (arrays, True))[0])

    shapes = {x.shape for x in arrays if suits_rows(x.shape)}
    assert shapes
    found = jax.jit(lambda *x: by_rows(program, shapes, *x))(*arrays)
    wanted = jax.jit(function)(*arrays)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-11, strict=True), found, wanted)


@pytest.mark.parametrize(
    "shape, is_complex", [((300, 3), True), ((2, 30, 12), False), ((26, 13), False)]
)
def test_varied_operations(rng, shape, is_complex):
    table, keys = rng.normal(size=shape), jax.random.split(jax.random.key(0), (2, 2))

    def grow(Y):
        return Y + 1 + table**2 + jax.random.uniform(keys[1, 0])

    def function(X, S):
        R, axes = X.real, [-1, -2, (-1, -2), 0, None]
        return {
            "entries": (X * table[..., :1], X / table[..., :1, :], jnp.where(R > 0, X, 2), X**3),
            "calls": (jax.nn.relu(R), jnp.clip(R, -1, table), lax.optimization_barrier((X, S))),
            "parts": (X[..., 1:, :], X[..., ::2, 1:], X[..., :2, :], X[0], jnp.pad(X, (1, 2))),
            "shapes": (X.mT, X.mT.mT * X, X.T, X.ravel(), jnp.concatenate([X, table]), jnp.sort(R)),
            "blocks": (X.reshape(*shape[:-2], 2, -1, shape[-1]), X.reshape(2, -1, shape[-1])),
            "joint sums": (sums([R, table], -1), sums([R, table], -2)),
            "sums": [f(R, axis) for f in (jnp.sum, jnp.max, jnp.min) for axis in axes],
            "more sums": (X.sum(-1), (R > 0).any(-1), R.argmax(-1), R.argmin(-2), X.cumsum(-1)),
            "products": (X @ S, X @ S.T, X.mT @ X, X @ X.mT, X @ S[0], S @ X.mT, (X @ S) * X),
            "loop": lax.while_loop(lambda Y: Y.min() < 3, grow, R),
            "branch": lax.cond(R.sum() > 0, jnp.sin, jnp.cos, X),
            "gradient": jax.grad(lambda R: jnp.sum(R[..., 1:, :] * R[..., :-1, :] @ S.real))(R),
        }

    assert_unchanged(
        function, oracles.gaussian(rng, shape, is_complex), rng.normal(size=shape[-1:] * 2)
    )


@settings(max_examples=40)
@given(
    st.sampled_from(["np", "knp", "kmnp"]),
    st.lists(st.sampled_from("kmnpq"), min_size=1, max_size=3, unique=True),
    st.sets(st.sampled_from("kmnpq")),
    st.booleans(),
)
def test_any_product(tall, other, summed, swap):
    lengths, rng = {"k": 2, "m": 3, "n": 40, "p": 4, "q": 5}, np.random.default_rng(0)
    names = (tall, other)[:: -1 if swap else 1]
    shared = [x for x in names[0] if x in names[1]]
    numbers = [
        [[axes.index(x) for x in shared if (x in summed) == is_summed] for axes in names]
        for is_summed in (True, False)
    ]
    arrays = [rng.normal(size=[lengths[x] for x in axes]) for axes in names]
    assert_unchanged(lambda X, Y: lax.dot_general(X, Y, numbers), *arrays)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sx.SteepestDescent()], ids=oracles.name)
def test_a_solve_over_tall_wide_stacked_and_free_leaves(rng, method):
    shapes = {"tall": (70, 2), "wide": (2, 70), "stack": (2, 45, 3), "free": (70, 2)}
    target = {key: oracles.gaussian(rng, shape, key == "tall") for key, shape in shapes.items()}
    wanted = {key: x if key == "free" else oracles.polar(x) for key, x in target.items()}
    start = {key: x + rng.normal(size=x.shape) / 20 for key, x in wanted.items()}

    def cost(x):
        return sum(oracles.distance(x[key], target[key]) for key in x), x["tall"]

    mask = {key: key != "free" for key in shapes}
    result = sx.minimize(
        cost, start, method=method, constrained=mask, has_aux=True, history="points", max_steps=2000
    )
    assert result.converged
    for key, x in wanted.items():
        assert_allclose(result.point[key], x, atol=1e-7)
        assert_allclose(result.history.point[key][-1], result.point[key])
    assert_allclose(result.aux, result.point["tall"])
